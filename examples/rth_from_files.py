"""Rth and isothermal curves from files:  python rth_from_files.py OUT.csv FILE..."""

import sys

from pulsebench.analysis import combine, correct, thermal_resistance
from pulsebench.storage import read_iv, write_iv

output, *files = sys.argv[1:]
data = combine(read_iv(file) for file in files)
resistance = thermal_resistance(data)
print(resistance)

corrected = correct(data, rth=resistance.rth, temperature=50, power=0.3)
print(corrected)
write_iv(corrected.data, output)
