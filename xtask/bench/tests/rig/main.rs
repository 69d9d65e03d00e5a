//! `portgate-bench`, as its users run it. The tests judge which figures there are, and never how high.

mod conformance;
mod foreign;
mod interrupted;
mod measures;
mod nics;
mod support;
