//! The importer's two files.

use std::time::Duration;

use crate::config::{Config, miniupnpd};

pub fn miniupnpd_conf(input: &[u8]) {
    let (interface_of, folders) = (&|_| Some("lan".into()), &Config::default());
    let _ = miniupnpd::configuration(
        "",
        input,
        &miniupnpd::Context { wan: None, lans: Vec::new(), interface_of, has_interface: &|_| true, folders },
    );
}

pub fn miniupnpd_leases(input: &[u8]) {
    miniupnpd::leases("", input, Duration::from_secs(1_767_225_600));
}
