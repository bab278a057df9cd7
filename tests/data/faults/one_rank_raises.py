# Right: under `mpiexec -n 2 python`, the job ends with a non-zero code as soon as rank 1 raises
import os

import nlceq_hpc

nlceq_hpc.solve("growth", {"errors.points": 10})
if os.environ["PMI_RANK"] == "1":
    raise ValueError("my own post-processing failed")
nlceq_hpc.solve("growth", {"errors.points": 10})
