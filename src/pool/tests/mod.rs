//! The planner against reference figures, and in a plain simulation of a pool's life.

mod auto;
mod capacity;
mod domains;
mod filling;
mod moving;
mod pool;
