use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn call(arguments: &str) -> String {
    format!("<s:Envelope><s:Body><u:Act>{arguments}</u:Act></s:Body></s:Envelope>")
}

#[test]
fn text_is_put_together_from_references_and_cdata() {
    let parsed =
        Call::parse(call("<A> a&amp;&#x3c;<![CDATA[&b>]]><!-- no -->é </A><B/>").as_bytes()).unwrap();
    assert_eq!(parsed.action, "Act");
    assert_eq!(["A", "B", "C"].map(|name| parsed.argument(name)), [Some(" a&<&b>é "), Some(""), None]);
}

#[test]
fn the_encoding_follows_the_mark_or_the_declaration() {
    let body = call("<A>é</A>");
    let declared = |label| format!("<?xml version=\"1.0\" encoding=\"{label}\"?>{body}");
    for (case, bytes) in [
        ("a UTF-8 mark", format!("\u{feff}{body}").into_bytes()),
        ("a UTF-16 mark", format!("\u{feff}{body}").encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("Latin-1", declared("ISO-8859-1").chars().map(|c| c as u8).collect()),
        ("UTF-8 declared as UTF-16", declared("utf-16").into_bytes()),
        ("Latin-1 that is not declared", body.chars().map(|c| c as u8).collect()),
        ("Latin-1 declared as UTF-8", declared("utf-8").chars().map(|c| c as u8).collect()),
        ("a blank line before the declaration", format!("\r\n {}", declared("utf-8")).into_bytes()),
        ("a terminator", format!("{body}\r\n\0").into_bytes()),
    ] {
        assert_eq!(Call::parse(&bytes).expect(case).argument("A"), Some("é"), "{case}");
    }
}

#[test]
fn what_is_not_proper_xml_in_a_value_stands_for_itself() {
    for (written, read) in [
        ("Cat & Mouse", "Cat & Mouse"),
        ("R&D; a&&b &amp; c&", "R&D; a&&b & c&"),
        ("&nbsp;&#xD800;&#;&#65;", "&nbsp;&#xD800;&#;A"),
        ("&amp;lt;", "&lt;"),
        ("I <3 it's < 4 > 2", "I <3 it's < 4 > 2"),
        ("<unnamed> <b>it's</b><", "<unnamed> <b>it's</b><"),
        ("<![CDATA[</A>]]>", "</A>"),
        ("a\u{1}&#2;\r\nb\0", "a\u{fffd}\u{fffd}\nb"),
    ] {
        let parsed = Call::parse(call(&format!("<A>{written}</A><B>2</B>")).as_bytes()).expect(written);
        assert_eq!([parsed.argument("A"), parsed.argument("B")], [Some(read), Some("2")]);
    }
}

#[test]
fn arguments_are_found_in_sloppy_markup() {
    let act = "<u:Act><A>1</A><B>2</B></u:Act>";
    for body in [
        act.to_owned(),
        format!("<Envelope>{act}</Envelope>"),
        format!("junk<s:envelope><s:body>{act}<Other/></s:body></s:envelope>junk"),
        format!("<Envelope><Header><A>3</A></Header><Body>{act}</Bo"),
        "<Envelope><Body><Act><A>1</A><B>2</B></Body></Envelope>".into(),
        call("<a>1</A><u:B >2</u:B >"),
        call("<A x=1 x=\"'>\">1</A><B y=\"z>2</B>"),
        call("<A>1</C><B>2"),
        call("<A>1<B>2</B>"),
        call("<A>0</A><B>2</B><A>1</A>"),
    ] {
        let parsed = Call::parse(body.as_bytes()).expect(&body);
        assert_eq!(parsed.action, "Act", "{body}");
        assert_eq!([parsed.argument("A"), parsed.argument("B")], [Some("1"), Some("2")], "{body}");
    }
}

#[test]
fn bad_bodies_are_refused_with_their_reason() {
    let many: String = (0..33).map(|n| format!("<A{n}/>")).collect();
    for (body, error) in [
        (String::new(), SoapError::NotACall),
        ("text".into(), SoapError::MalformedXml),
        ("<Envelope><Body/></Envelope>".into(), SoapError::NotACall),
        ("<Envelope><Body><Act><A>1</A>".into(), SoapError::MalformedXml),
        (call("<A><!-- 1</A>"), SoapError::MalformedXml),
        (call(&many), SoapError::TooManyArguments),
        (format!("<!DOCTYPE a [<!ENTITY x \"y\">]>{}", call("<A>&x;</A>")), SoapError::Dtd),
        (format!("<Envelope>{}", "<Header>".repeat(8)), SoapError::TooDeep),
    ] {
        assert_eq!(Call::parse(body.as_bytes()), Err(error), "{body}");
    }
}

#[test]
fn a_nested_document_is_literal_unless_it_would_break_out() {
    for (content, literal) in [("<a>&amp;</a>", true), ("]]><B/>", false), ("<a>\r</a>", false)] {
        let document = format!("{XML_DECLARATION}{content}");
        let body = response("urn:x", "Act", [("A", document.as_str())]);
        assert_eq!(body.contains(&document), literal, "{body}");
        assert_eq!(Call::parse(body.as_bytes()).unwrap().argument("A"), Some(document.as_str()));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_text_stays_text(text in prop::collection::vec(any::<char>(), 0..40)) {
        let expected: String = text.iter().map(|&c| if is_xml_char(c) { c } else { '\u{fffd}' }).collect();
        let body = response("urn:x", "Act", [("A", String::from_iter(text).as_str())]);
        let parsed = Call::parse(body.as_bytes()).unwrap();
        prop_assert_eq!(parsed.argument("A"), Some(expected.as_str()));
    }

    #[test]
    fn a_body_that_is_cut_short_never_loses_an_argument(cut in any::<prop::sample::Index>()) {
        let body = call("<A b=\"c\">é&amp;<![CDATA[d]]></A><B>2</B>");
        if let Ok(parsed) = Call::parse(&body.as_bytes()[..cut.index(body.len())]) {
            prop_assert_eq!(parsed.argument("B"), Some("2"));
        }
    }

    #[test]
    fn whatever_is_read_can_be_written_back(body in "(<|>|/|A|é|&|#|;|1|'|<A>|</A>|<!--|-->|<!\\[CDATA\\[|]]>|\0){0,24}") {
        if let Some(value) = Call::parse(call(&body).as_bytes()).ok().as_ref().and_then(|it| it.argument("A")) {
            let again = Call::parse(response("urn:x", "Act", [("A", value)]).as_bytes()).unwrap();
            prop_assert_eq!(again.argument("A"), Some(value));
        }
    }

    #[test]
    fn any_markup_in_one_value_leaves_the_next_alone(text in "[<>/&;#x'\"?=: é0-9c]{0,12}") {
        let parsed = Call::parse(call(&format!("<A>{text}</A><B>2</B>")).as_bytes()).unwrap();
        prop_assert_eq!(parsed.argument("B"), Some("2"));
    }
}
