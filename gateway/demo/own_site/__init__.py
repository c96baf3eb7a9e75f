"""`demo SITE`: the user's own depot, with a simulator in place of each device.

`stand_in` writes the site file that is run. `work`, `building` and `meters` make up what the file
cannot say, `depot` plays it, and `launcher` starts and stops it all.
"""
