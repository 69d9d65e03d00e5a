//! The Internet Gateway Device: discovery, descriptions, services and events.
