//! Chooses external ports, and keeps the kernel's entries in step with the mappings.
//!
//! [`placement`] finds a new mapping its place, [`choice`] searches for a free port, and [`Ports`] makes the
//! claims through the [`Kernel`]. They read the table's state, and change only the kernel and the [`Stock`].

pub mod choice;
mod claims;
mod kernel;
mod pinholes;
pub mod placement;

pub use self::claims::{Ports, Stock};
pub use self::kernel::{Entry, Held, Kernel, KernelError, Rank, Standing};
