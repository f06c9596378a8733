"""Stands in for your own program: it reads an input file, and writes a table."""

import math
import sys

with open(sys.argv[1]) as file:
    given = {name.strip(): float(value) for name, value in (line.split("=") for line in file)}

with open("cooling.txt", "w") as file:
    print("minute temperature", file=file)
    for minute in range(61):
        excess = (given["start"] - given["room"]) * math.exp(-given["rate"] * minute)
        print(minute, given["room"] + excess, file=file)
