//! The bottom layer: the kernel boundary, the context of a run, verdicts, and the shared tables.

#[macro_use]
pub mod kernel;
#[macro_use]
pub mod slots;
#[macro_use]
pub mod table;

pub mod context;
pub mod maps;
pub mod verdict;
