//! The built program, driven through the real kernel and real clients.

mod bad_input;
mod cascade;
mod demo;
mod hooks;
mod kept_lab;
mod lifecycle;
mod nat;
mod support;
mod topology;
