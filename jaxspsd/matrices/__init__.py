"""What K is: a kernel matrix, an array or an operator; and its sketches."""
