"""One tick: the plant, the inverters, the engines that close the loop, and their hosts."""
