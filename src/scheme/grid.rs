//! Who helps whom at the minimum-storage point.
//!
//! A coupled-layer (Clay) code sets the nodes in columns of `d - k + 1`. A newcomer's helpers must
//! include the rest of its column. Imaginary nodes that store zeros fill up the first column.

pub(crate) struct Grid {
    n: usize,
    d: usize,
    /// Nodes in a column. With 1, the code is Reed-Solomon.
    pub height: usize,
    pub columns: usize,
    /// Cells before the first real node: position `p` sits in cell `p + padding`.
    pub padding: usize,
}

impl Grid {
    /// Needs `k <= d < n`, or a single node.
    pub(crate) fn new(n: usize, k: usize, d: usize) -> Grid {
        let height = d.saturating_sub(k) + 1;
        let columns = n.div_ceil(height);
        Grid { n, d, height, columns, padding: height * columns - n }
    }

    pub(crate) fn column(&self, position: usize) -> usize {
        (position + self.padding) / self.height
    }

    /// The rest of the node's column, and then the nodes that follow it, in a circle.
    pub(crate) fn helpers(&self, position: usize) -> Vec<usize> {
        let mut helpers: Vec<usize> = (1..self.n).map(|step| (position + step) % self.n).collect();
        helpers.sort_by_key(|&other| self.column(other) != self.column(position));
        helpers.truncate(self.d);
        helpers.sort_unstable();
        helpers
    }
}
