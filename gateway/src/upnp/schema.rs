//! The shape of a service. One value of [`Service`] yields its description, its dispatch and its events.

use std::collections::BTreeMap;

use super::control::Handler;
use super::events::Source;
use super::version::Version;
use crate::wire::soap::{XML_DECLARATION, element};

pub struct Service {
    pub name: &'static str,
    /// The last part of its serviceId.
    pub id: &'static str,
    /// Its URLs start with this. Short, since miniupnpc keeps 128 bytes of a URL.
    pub path: &'static str,
    pub latest: Version,
    pub actions: &'static [Action],
    /// The evented variables. Those of one group are always sent together.
    pub events: &'static [&'static [Evented]],
}

pub struct Evented {
    pub variable: Variable,
    pub since: Version,
    pub value: fn(&Source) -> String,
}

impl Evented {
    pub fn name(&self) -> &'static str {
        self.variable.name
    }
}

pub struct Action {
    pub name: &'static str,
    pub since: Version,
    pub inputs: &'static [Argument],
    /// In the order in which `handler` returns their values.
    pub outputs: &'static [Argument],
    pub handler: Handler,
}

/// An argument's name, and its related state variable.
#[derive(Clone, Copy)]
pub struct Argument(pub &'static str, pub Variable);

#[derive(Clone, Copy)]
pub struct Variable {
    name: &'static str,
    data_type: &'static str,
    default: Option<&'static str>,
    allowed: Allowed,
}

#[derive(Clone, Copy)]
enum Allowed {
    Any,
    List(&'static [&'static str]),
    Range { minimum: u32, maximum: u32, since: Version },
}

impl Service {
    /// Its service type within a device of this version.
    pub fn urn(&self, version: Version) -> String {
        format!("urn:schemas-upnp-org:service:{}:{}", self.name, version.min(self.latest).number())
    }

    /// Each version has its own, since a client may fetch it under another User-Agent than the device's.
    pub fn description_url(&self, version: Version) -> String {
        format!("{}/{}.xml", self.path, version.min(self.latest).number())
    }

    pub fn control_url(&self) -> String {
        format!("{}/control", self.path)
    }

    /// Each version has its own, so that a subscriber hears only of the variables in its description.
    pub fn event_url(&self, version: Version) -> String {
        format!("{}/events/{}", self.path, version.min(self.latest).number())
    }

    pub fn actions(&self, version: Version) -> impl Iterator<Item = &'static Action> + use<> {
        self.actions.iter().filter(move |action| action.since <= version)
    }

    /// The SCPD (UDA §2.5).
    pub fn describe(&self, version: Version, config_id: u32) -> String {
        let actions: String = self.actions(version).map(Action::describe).collect();
        let evented = self.events.iter().copied().flatten().filter(|it| it.since <= version);
        let variables: BTreeMap<_, _> = self
            .actions(version)
            .flat_map(|action| action.inputs.iter().chain(action.outputs))
            .map(|Argument(_, variable)| (variable.name, variable.describe(version, "no")))
            .chain(evented.map(|it| (it.name(), it.variable.describe(version, "yes"))))
            .collect();
        let variables: String = variables.into_values().collect();
        let content = format!(
            "<actionList>\n{actions}</actionList>\n<serviceStateTable>\n{variables}</serviceStateTable>\n"
        );
        document("scpd", "service", config_id, &content)
    }
}

/// What device and service descriptions have in common. Windows logs errors at a specVersion above 1.1.
pub fn document(root: &str, schema: &str, config_id: u32, content: &str) -> String {
    format!(
        "{XML_DECLARATION}<{root} xmlns=\"urn:schemas-upnp-org:{schema}-1-0\" configId=\"{config_id}\">\n\
         <specVersion><major>1</major><minor>1</minor></specVersion>\n{content}</{root}>\n"
    )
}

impl Action {
    fn describe(&self) -> String {
        let inputs = self.inputs.iter().map(|argument| argument.describe("in"));
        let outputs = self.outputs.iter().map(|argument| argument.describe("out"));
        let arguments: String = inputs.chain(outputs).collect();
        let list = if arguments.is_empty() {
            arguments
        } else {
            format!("<argumentList>\n{arguments}</argumentList>")
        };
        format!("<action>{}{list}</action>\n", element("name", self.name))
    }
}

impl Argument {
    fn describe(&self, direction: &str) -> String {
        let Self(name, variable) = self;
        let fields = [("name", *name), ("direction", direction), ("relatedStateVariable", variable.name)];
        format!("<argument>{}</argument>\n", fields.map(|(name, text)| element(name, text)).concat())
    }
}

impl Variable {
    pub const fn new(name: &'static str, data_type: &'static str) -> Self {
        Self { name, data_type, default: None, allowed: Allowed::Any }
    }

    pub const fn one_of(name: &'static str, values: &'static [&'static str]) -> Self {
        Self { allowed: Allowed::List(values), ..Self::new(name, "string") }
    }

    pub const fn within(self, minimum: u32, maximum: u32, since: Version) -> Self {
        Self { allowed: Allowed::Range { minimum, maximum, since }, ..self }
    }

    pub const fn by_default(self, value: &'static str) -> Self {
        Self { default: Some(value), ..self }
    }

    fn describe(&self, version: Version, send_events: &str) -> String {
        let default = self.default.map(|value| element("defaultValue", value)).unwrap_or_default();
        let allowed = match self.allowed {
            Allowed::List(values) => {
                let values: String = values.iter().map(|value| element("allowedValue", value)).collect();
                format!("<allowedValueList>{values}</allowedValueList>")
            }
            Allowed::Range { minimum, maximum, since } if since <= version => format!(
                "<allowedValueRange><minimum>{minimum}</minimum><maximum>{maximum}</maximum></allowedValueRange>"
            ),
            Allowed::Range { .. } | Allowed::Any => String::new(),
        };
        let (name, data_type) = (element("name", self.name), element("dataType", self.data_type));
        format!(
            "<stateVariable sendEvents=\"{send_events}\">{name}{data_type}{default}{allowed}</stateVariable>\n"
        )
    }
}
