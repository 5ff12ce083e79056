//! Ordinary programs on real disks, while things go wrong at random.
