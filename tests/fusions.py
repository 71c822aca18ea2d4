"""Finding the fusion that crashes XLA on a CPU, which `tiles/padding.py` describes."""

import re


def padded_products(text):
    """In a compiled program, each `pad` that YNNPACK would run on a product of its own."""
    found = []
    for name in re.findall(r"calls=(%[\w.-]+).*__ynn_fusion", text):
        body = re.search(rf"^{re.escape(name)} .*?^}}", text, re.M | re.S)[0]
        from_products = set()
        for line in re.finditer(r"(%[\w.-]+) = \S+ ([\w-]+)\((.*?)\).*", body):
            result, operation, operands = line.groups()
            if operation == "dot" or from_products & set(operands.split(", ")):
                from_products.add(result)
                found += [line[0]] * (operation == "pad")
    return found
