//! The syntax of OpenWrt's UCI: that of the files in /etc/config, and that of `uci show`.

use super::line::{Fault, Line};

pub struct Section<'a> {
    pub kind: String,
    pub line: Line<'a>,
    pub options: Vec<Setting<'a>>,
}

pub struct Setting<'a> {
    pub name: String,
    /// The items of a list have spaces between them, as OpenWrt's scripts get them.
    pub value: String,
    pub line: Line<'a>,
}

impl<'a> Section<'a> {
    /// To OpenWrt's scripts an empty option is an absent one.
    pub fn get(&self, name: &str) -> Option<&Setting<'a>> {
        self.options.iter().find(|it| it.name == name && !it.value.is_empty())
    }

    fn set(&mut self, name: &str, value: String, is_item: bool, line: Line<'a>) {
        let name = name.to_lowercase();
        match self.options.iter_mut().find(|it| it.name == name) {
            Some(list) if is_item => list.value = format!("{} {value}", list.value),
            Some(earlier) => *earlier = Setting { name, value, line },
            None => self.options.push(Setting { name, value, line }),
        }
    }
}

/// The first line tells. No line of a miniupnpd.conf begins with these words.
pub fn is_uci(file: &str) -> bool {
    Line::all(file).next().is_some_and(|line| {
        let word = line.text.split_whitespace().next().unwrap_or_default().to_lowercase();
        matches!(word.as_str(), "config" | "package") || word.starts_with(SHOWN)
    })
}

/// How each line of `uci show upnpd` begins.
const SHOWN: &str = "upnpd.";

pub fn sections(file: &str) -> Result<Vec<Section<'_>>, Fault> {
    let mut sections = Vec::<Section<'_>>::new();
    for line in Line::all(file) {
        let words = words(line.text).ok_or_else(|| line.fault("a quote is not closed on its line"))?;
        let mut words = as_in_a_file(words);
        words.iter_mut().take(1).for_each(|verb| verb.make_ascii_lowercase());
        match Vec::from_iter(words.iter().map(String::as_str))[..] {
            ["package", _] => {}
            ["config", kind] | ["config", kind, _] => {
                sections.push(Section { kind: kind.to_lowercase(), line, options: Vec::new() })
            }
            [verb @ ("option" | "list"), name, ref value @ ..] if value.len() <= 1 => {
                let section = sections
                    .last_mut()
                    .ok_or_else(|| line.fault("an option needs a `config` line above it"))?;
                section.set(name, value.concat().trim().to_owned(), verb == "list", line);
            }
            _ => {
                return Err(
                    line.fault("UCI has lines such as `config perm_rule` and `option action 'allow'`")
                );
            }
        }
    }
    Ok(sections)
}

/// `uci show` prints `upnpd.SECTION=KIND`, and then each option as `upnpd.SECTION.NAME='ITEM' 'ITEM'`.
fn as_in_a_file(words: Vec<String>) -> Vec<String> {
    let line = words.join(" ");
    match line.strip_prefix(SHOWN).and_then(|rest| rest.split_once('=')) {
        Some((path, value)) => match path.split_once('.') {
            Some((_, name)) => vec!["option".into(), name.into(), value.into()],
            None => vec!["config".into(), value.into()],
        },
        None => words,
    }
}

/// The words before any comment, with their quotes taken off as a shell does. `None` if a quote stays open.
fn words(line: &str) -> Option<Vec<String>> {
    let (mut words, mut word, mut quote) = (Vec::new(), None::<String>, None);
    let mut letters = line.chars();
    while let Some(letter) = letters.next() {
        match (letter, quote) {
            (_, Some(open)) if letter == open => quote = None,
            ('\\', None | Some('"')) => word.get_or_insert_default().extend(letters.next()),
            ('\'' | '"', None) => {
                quote = Some(letter);
                word.get_or_insert_default();
            }
            ('#', None) => break,
            (_, None) if letter.is_whitespace() => words.extend(word.take()),
            _ => word.get_or_insert_default().push(letter),
        }
    }
    words.extend(word);
    quote.is_none().then_some(words)
}
