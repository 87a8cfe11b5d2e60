"""Puts steps on the tape of pyadjoint, replays them, and takes their derivatives."""
