"""The experiments of Wang, Luo and Zhang (2016), with its figures beside ours."""

from . import paper_errors, paper_gp, paper_large, paper_spectra
from .report import main

if __name__ == "__main__":
    main(
        __doc__,
        errors=paper_errors.errors,
        curves=paper_errors.curves,
        misalignment=paper_spectra.misalignment,
        shift=paper_spectra.shift,
        mnist=paper_large.mnist,
        covtype=paper_large.covtype,
        gp=paper_gp.regression,
        stability=paper_gp.stability,
    )
