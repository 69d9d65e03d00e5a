use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::read::SoapError;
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
        ("a terminator", format!("{body}\r\n\0").into_bytes()),
    ] {
        assert_eq!(Call::parse(&bytes).expect(case).argument("A"), Some("é"), "{case}");
    }
    assert_eq!(Call::parse(b"<Envelope>\xff</Envelope>"), Err(SoapError::Encoding));
}

#[test]
fn bad_bodies_are_refused_with_their_reason() {
    let many: String = (0..33).map(|n| format!("<A{n}/>")).collect();
    for (body, error) in [
        (String::new(), SoapError::NotACall),
        ("text".into(), SoapError::MalformedXml),
        ("<html/>".into(), SoapError::NotACall),
        ("<Envelope><Body/></Envelope>".into(), SoapError::NotACall),
        ("<Envelope><Body><A/><B/></Body></Envelope>".into(), SoapError::NotACall),
        ("<Envelope><Body><A/>".into(), SoapError::MalformedXml),
        (call("").repeat(2), SoapError::MalformedXml),
        (call("<A>1</B>"), SoapError::MalformedXml),
        (call("<A x=1>1</A>"), SoapError::MalformedXml),
        (call("<A>&x;</A>"), SoapError::MalformedXml),
        (call("<A>a & b</A>"), SoapError::MalformedXml),
        (call("<A>&#1;</A>"), SoapError::MalformedXml),
        (call("<A>1</A><A>2</A>"), SoapError::NotACall),
        (call("<A><b>1</b></A>"), SoapError::NotACall),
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
    fn a_body_that_is_cut_short_is_never_a_call(cut in any::<prop::sample::Index>()) {
        let body = call("<A b=\"c\">é&amp;<![CDATA[d]]></A>");
        prop_assert!(Call::parse(&body.as_bytes()[..cut.index(body.len())]).is_err());
    }
}
