//! Where the volume meets the kernel: writes, times, mounting and unmounting.
