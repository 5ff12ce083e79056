//! A directory node on another machine: the client, and the server behind `gfrfs node`.
//! `docs/internals/node-api.md` describes what passes between them.

mod answer;
mod client;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod lease;
mod memory_limit;
#[cfg(test)]
mod released;
mod routes;
mod server;
#[cfg(test)]
mod tests;
mod token;
mod wire;

pub use client::Remote;
pub use server::{Server, ServerOptions};
