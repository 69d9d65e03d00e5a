//! The kinds of NAT that any gateway can be measured as.

use std::fmt;

use clap::ValueEnum;

use crate::layout::Layout;
pub use crate::options::Kind;
use crate::options::Options;
use crate::roster::Roster;

impl Kind {
    /// Those of `--kind` and of the `--nat` files. With neither, NICs lead to a NAT44, and labs serve all.
    pub fn chosen(options: &Options, roster: &Roster) -> Vec<Self> {
        let nats = roster.present();
        let is_named = |kind: &Self| options.kind.contains(kind) || nats.iter().any(|nat| nat.kind == *kind);
        match Vec::from_iter(Self::value_variants().iter().copied().filter(is_named)) {
            named if !named.is_empty() => named,
            _ if options.nics.is_some() => vec![Self::Nat44],
            _ => Self::value_variants().into(),
        }
    }

    pub fn layout(self) -> Layout {
        match self {
            Self::Nat44 => Layout::Home,
            Self::Nat64 => Layout::Nat64,
            Self::Aftr => Layout::Aftr,
        }
    }

    /// The kind's name in files, options and JSON.
    pub fn id(self) -> String {
        self.to_string().to_lowercase()
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_uppercase())
    }
}
