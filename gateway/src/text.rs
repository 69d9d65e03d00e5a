//! Text from strangers, on its way to a terminal or a log.

/// More combining marks than any script puts on one letter would spill over the lines around it.
const MAX_MARKS: usize = 4;

/// The text, with whatever could steer a terminal, hide or reorder written out as an escape.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    let mut room_for_marks = 0;
    for c in text.chars() {
        if is_plain(c) {
            shown.push(c);
            room_for_marks = MAX_MARKS;
        } else if room_for_marks > 0 && is_mark(c) {
            shown.push(c);
            room_for_marks -= 1;
        } else {
            shown.extend(c.escape_debug());
            room_for_marks = 0;
        }
    }
    shown
}

/// The same for a message that may have lines of its own. They are indented, so none passes for a new message.
pub fn printable_lines(text: &str) -> String {
    Vec::from_iter(text.split('\n').map(printable)).join("\n    ")
}

/// The same JSON value, with those characters as escapes. JSON itself demands that of C0 controls alone.
pub fn printable_json(json: &str) -> String {
    let mut shown = String::with_capacity(json.len());
    for c in json.chars() {
        if c == '\n' || is_plain(c) {
            shown.push(c);
        } else {
            shown.extend(c.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")));
        }
    }
    shown
}

fn is_plain(c: char) -> bool {
    matches!(c, ' '..='~') || c.escape_debug().len() == 1
}

/// The standard library escapes a combining mark only at the start of a string.
fn is_mark(c: char) -> bool {
    String::from_iter(['a', c]).escape_debug().count() == 2
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "a\u{1b}[2J\u{9b}1m\r\n\t\u{7f}\u{202e}\u{2066}\u{200b}\u{2028}\u{e0041}";

    #[test]
    fn what_steers_or_hides_is_written_out() {
        assert_eq!(
            printable(HOSTILE),
            r"a\u{1b}[2J\u{9b}1m\r\n\t\u{7f}\u{202e}\u{2066}\u{200b}\u{2028}\u{e0041}"
        );
        assert_eq!(printable("\u{301}a"), r"\u{301}a");
        assert!(printable(&format!("a{}", "\u{301}".repeat(5))).ends_with("\u{301}\\u{301}"));
        assert_eq!(printable_lines("a\r\nINFO b"), "a\\r\n    INFO b");
    }

    #[test]
    fn peoples_languages_stay_as_they_are() {
        for text in ["Bob's \"NAS\" C:\\", "游戏机", "cafe\u{301}", "हिन्दी", "ที่นี่", "שלום", "🎮"]
        {
            assert_eq!(printable(text), text);
        }
    }

    #[test]
    fn json_keeps_its_value_and_loses_its_controls() {
        let json = printable_json(&serde_json::to_string(HOSTILE).unwrap());
        assert!(json.bytes().all(|byte| byte.is_ascii_graphic()), "{json}");
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), HOSTILE);
    }
}
