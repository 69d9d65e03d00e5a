//! The built program, driven through the real kernel and real clients.

mod topology;
