//! What real disks do: bad sectors, dropping out, hanging, sleeping, and being shared.
