//! What the daemon and the programs share while the tables change their size: see docs/internals/datapath.md.

/// The top bit of the gate's word: the tables are handed over. The rest counts the programs that are inside.
pub const GATE_CLOSED: u32 = 1 << 31;

/// The TC programs that wait at the gate, by the place of each one's successor in the program array.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Successor {
    WanEgress,
    WanIngress,
    LanEgress,
    LanIngress,
    Detour,
}

impl Successor {
    pub const COUNT: u32 = Self::Detour as u32 + 1;
}

/// Declares the tables, each with the name of its hash map.
macro_rules! resizables {
    ($($table:ident = $name:literal,)*) => {
        /// The tables that packets write and `nat.max_sessions` sizes. The programs move their entries themselves.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Resizable {
            $($table,)*
        }

        impl Resizable {
            pub const ALL: &[Self] = &[$(Self::$table,)*];

            /// The name of its hash map, which for a slot table is the overflow.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$table => $name,)*
                }
            }

            #[inline(always)]
            pub const fn from_number(number: u32) -> Option<Self> {
                $(if number == Self::$table as u32 {
                    return Some(Self::$table);
                })*
                None
            }
        }
    };
}

resizables! {
    Flows = "flows",
    Mappings = "mappings",
    Primaries = "primaries",
    Contacts = "contacts",
    Accounts = "accounts",
    Identities = "identities",
    StandIns = "stand_ins",
    Holdings = "holdings",
    Blocks = "blocks",
    Sessions6 = "sessions6",
    Contacts6 = "contacts6",
    Pinholes6 = "pinholes6",
    Annexes6 = "annexes6",
}

impl Resizable {
    /// The name of a slot table's array.
    pub const fn slots(self) -> Option<&'static str> {
        match self {
            Self::Flows => Some("flow_slots"),
            Self::Mappings => Some("mapping_slots"),
            Self::Primaries => Some("primary_slots"),
            _ => None,
        }
    }

    pub const fn is_of_firewall6(self) -> bool {
        matches!(self, Self::Sessions6 | Self::Contacts6 | Self::Pinholes6 | Self::Annexes6)
    }
}
