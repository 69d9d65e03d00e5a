//! A ruleset as `nft --json` lists it, and a packet's way through its chains.
//!
//! A condition that cannot be judged is taken to fail, and casts doubt on the result if its rule could change it.

use std::collections::HashMap;

use serde::Deserialize;
use serde_json::Value;

use super::packet::{Packet, fits, ordinal};

/// The kernel's own bound on jumps, `NFT_JUMP_STACK_SIZE`.
const MAX_DEPTH: usize = 16;

/// The family and table of an object, and its own name.
type Name = (String, String, String);

#[derive(Default)]
pub struct Ruleset {
    base_chains: Vec<Value>,
    rules: HashMap<Name, Vec<Value>>,
    /// The elements of the named sets and maps.
    sets: HashMap<Name, Value>,
}

/// A rule or a policy that drops a packet, or translates it.
pub struct Obstacle {
    pub place: String,
    pub action: Action,
    pub is_certain: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Drops,
    DropsByPolicy,
    Translates,
}

enum Fate {
    Accepted,
    /// The calling chain goes on, or else the policy decides.
    Returned,
    Stopped(String),
    Translated(String),
}

impl Ruleset {
    pub fn parse(json: &str) -> serde_json::Result<Self> {
        #[derive(Deserialize)]
        struct Listing {
            nftables: Vec<HashMap<String, Value>>,
        }
        let (mut ruleset, mut is_dormant) = (Self::default(), false);
        // A table comes before all that it holds.
        for (kind, mut object) in serde_json::from_str::<Listing>(json)?.nftables.into_iter().flatten() {
            let own = |key: &str| name(&object, object[key].as_str().unwrap_or_default());
            match kind.as_str() {
                "table" => is_dormant = says_dormant(&object["flags"]),
                "chain" if object["hook"].is_string() && !is_dormant => ruleset.base_chains.push(object),
                "rule" => ruleset.rules.entry(own("chain")).or_default().push(object),
                "set" | "map" => drop(ruleset.sets.insert(own("name"), object["elem"].take())),
                _ => {}
            }
        }
        Ok(ruleset)
    }

    /// A packet must pass every chain on its hook, so each may have an obstacle.
    pub fn obstacles<'a>(&'a self, hook: &str, packet: &'a Packet) -> impl Iterator<Item = Obstacle> {
        self.walks(hook, packet).filter_map(|(walk, end)| match end {
            Some((place, action)) => Some(Obstacle { place, action, is_certain: !walk.may_pass }),
            None => {
                Some(Obstacle { place: walk.may_translate?, action: Action::Translates, is_certain: false })
            }
        })
    }

    /// The first rule of each chain that drops the packet if a condition holds which cannot be judged.
    pub fn block_lists<'a>(&'a self, hook: &str, packet: &'a Packet) -> impl Iterator<Item = String> {
        self.walks(hook, packet).filter_map(|(walk, _)| walk.may_stop)
    }

    /// The packet's way through each base chain that sees it, and what ends it there.
    fn walks<'a>(
        &'a self,
        hook: &str,
        packet: &'a Packet,
    ) -> impl Iterator<Item = (Walk<'a>, Option<(String, Action)>)> {
        let sees = move |chain: &&Value| {
            chain["hook"] == hook
                && (chain["family"] == "inet" || chain["family"] == packet.header())
                // Only the first packet of a flow passes a chain that translates.
                && (chain["type"] != "nat" || packet.state == "new")
        };
        self.base_chains.iter().filter(sees).filter_map(move |chain| {
            let start = name(chain, chain["name"].as_str()?);
            let mut walk =
                Walk { ruleset: self, packet, may_pass: false, may_translate: None, may_stop: None };
            let end = match walk.chain(&start, 0) {
                Fate::Stopped(place) => Some((place, Action::Drops)),
                Fate::Translated(place) => Some((place, Action::Translates)),
                Fate::Returned if chain["policy"] == "drop" => {
                    Some((format!("the policy of {}", describe(&start)), Action::DropsByPolicy))
                }
                Fate::Returned | Fate::Accepted => None,
            };
            Some((walk, end))
        })
    }
}

struct Walk<'a> {
    ruleset: &'a Ruleset,
    packet: &'a Packet,
    /// A rule that could not be judged might have let the packet by.
    may_pass: bool,
    may_translate: Option<String>,
    may_stop: Option<String>,
}

impl<'a> Walk<'a> {
    fn chain(&mut self, chain: &Name, depth: usize) -> Fate {
        let rules = self.ruleset.rules.get(chain).filter(|_| depth <= MAX_DEPTH);
        rules.into_iter().flatten().find_map(|rule| self.rule(rule, chain, depth)).unwrap_or(Fate::Returned)
    }

    /// `None` leaves the packet to the next rule.
    fn rule(&mut self, rule: &'a Value, chain: &Name, depth: usize) -> Option<Fate> {
        let (verdict, is_certain) = self.verdict(rule)?;
        let (kind, terms) = parts(verdict)?;
        let place = || format!("the rule with handle {} in {}", rule["handle"], describe(chain));
        let fate = match (kind, terms["name"].as_str()) {
            ("drop" | "reject", _) | ("xt", Some("REJECT")) => Fate::Stopped(place()),
            ("masquerade" | "snat" | "dnat" | "redirect", _)
            | ("xt", Some("MASQUERADE" | "SNAT" | "DNAT" | "REDIRECT")) => Fate::Translated(place()),
            ("accept" | "queue", _) => Fate::Accepted,
            ("return", _) => Fate::Returned,
            ("jump" | "goto", _) => match self.chain(&name(rule, terms["target"].as_str()?), depth + 1) {
                Fate::Returned if kind == "jump" => return None,
                fate => fate,
            },
            _ => return None,
        };
        match fate {
            fate if is_certain => return Some(fate),
            Fate::Accepted | Fate::Returned => self.may_pass = true,
            Fate::Translated(place) => self.may_translate = Some(place),
            // Block lists are meant to drop some packets.
            Fate::Stopped(place) => _ = self.may_stop.get_or_insert(place),
        }
        None
    }

    /// The rule's last statement, unless a condition fails, and whether each surely holds.
    fn verdict(&mut self, rule: &'a Value) -> Option<(&'a Value, bool)> {
        let (statements, mut is_certain) = (rule["expr"].as_array()?, true);
        for statement in statements {
            let holds = match parts(statement) {
                Some(("match", terms)) => self.matches(rule, terms),
                Some(("vmap", terms)) => return Some((self.look_up(rule, terms)?, is_certain)),
                // The packet is taken to be within every rate.
                Some(("limit" | "quota" | "ct count", terms)) => Some(terms["inv"] != true),
                // Docker asks so whether the destination is the gateway's own, and nft does not list the question.
                Some(("xt", terms)) if terms["name"] == "addrtype" && !self.packet.output.is_empty() => {
                    Some(false)
                }
                Some(("dnat", terms)) => self.has_key(rule, &terms["addr"]["map"]),
                Some(("xt", terms)) => {
                    (terms["type"] == "target" || terms["name"] == "comment").then_some(true)
                }
                Some(("meter", _)) | None => None,
                Some(_) => Some(true),
            };
            if holds == Some(false) {
                return None;
            }
            is_certain &= holds.is_some();
        }
        Some((statements.last()?, is_certain))
    }

    fn matches(&self, rule: &Value, terms: &'a Value) -> Option<bool> {
        let (value, right) = (self.packet.evaluate(&terms["left"])?, &terms["right"]);
        if value.is_null() {
            return Some(false);
        }
        let is_among = || {
            let fitting = Vec::from_iter(self.elements(rule, right).iter().map(|term| fits(&value, term)));
            if fitting.contains(&Some(true)) {
                Some(true)
            } else {
                fitting.iter().all(Option::is_some).then_some(false)
            }
        };
        match terms["op"].as_str()? {
            "==" | "in" => is_among(),
            "!=" => is_among().map(|among| !among),
            "<" => Some(ordinal(&value)? < ordinal(right)?),
            "<=" => Some(ordinal(&value)? <= ordinal(right)?),
            ">" => Some(ordinal(&value)? > ordinal(right)?),
            ">=" => Some(ordinal(&value)? >= ordinal(right)?),
            _ => None,
        }
    }

    /// Whether the map that a statement takes its operand from has the packet. Without a map it holds for every packet.
    fn has_key(&self, rule: &Value, map: &'a Value) -> Option<bool> {
        if map.is_null() {
            return Some(true);
        }
        let value = self.packet.evaluate(&map["key"])?;
        Some(self.elements(rule, &map["data"]).iter().any(|pair| fits(&value, &pair[0]) == Some(true)))
    }

    /// The verdict that a map has for the packet.
    fn look_up(&mut self, rule: &Value, terms: &'a Value) -> Option<&'a Value> {
        let value = self.packet.evaluate(&terms["key"]);
        self.may_pass |= value.is_none();
        let (value, pairs) = (value?, self.elements(rule, &terms["data"]));
        pairs.iter().find(|pair| fits(&value, &pair[0]) == Some(true)).map(|pair| &pair[1])
    }

    /// What the right of a comparison lists: a named set, an anonymous one, flags, or a single term.
    fn elements(&self, rule: &Value, right: &'a Value) -> &'a [Value] {
        let named = right.as_str().and_then(|text| text.strip_prefix('@'));
        let named = named.and_then(|set| self.ruleset.sets.get(&name(rule, set)));
        match named.or(right.get("set")).unwrap_or(right) {
            Value::Array(elements) => elements,
            Value::Null => &[],
            term => std::slice::from_ref(term),
        }
    }
}

/// nft 1.0.6 garbles a table's only flag, and there that is nearly always this one.
fn says_dormant(flags: &Value) -> bool {
    match flags {
        Value::Array(flags) => flags.iter().any(|flag| flag == "dormant"),
        Value::String(flag) => !matches!(flag.as_str(), "owner" | "persist"),
        _ => false,
    }
}

fn parts(statement: &Value) -> Option<(&str, &Value)> {
    statement.as_object()?.iter().next().map(|(kind, terms)| (kind.as_str(), terms))
}

/// Names something in the table of `object`.
fn name(object: &Value, own: &str) -> Name {
    let text = |key: &str| object[key].as_str().unwrap_or_default().to_owned();
    (text("family"), text("table"), own.into())
}

fn describe((family, table, chain): &Name) -> String {
    format!("chain {family} {table} {chain}")
}
