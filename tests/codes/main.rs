//! Schemes, codes and `gfrfs plan`, through the public API and the real binary.

mod flow;
mod gfr;
mod msr;
mod plan;
mod pools;
mod stored;
mod stripe;
