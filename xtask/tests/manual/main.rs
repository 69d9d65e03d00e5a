//! Holds the manual to the checkout: its links, its index, the paths that lead to it, and the tests that it cites.

mod checkout;
mod markdown;
mod rust;

/// The module gives these tests a common prefix, for `cargo xtask test manual::`.
mod manual {
    use std::fs;
    use std::path::Path;

    use tempfile::TempDir;

    use crate::checkout::Checkout;

    fn this_checkout() -> Checkout {
        Checkout::read(Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap())
    }

    #[track_caller]
    fn assert_no_faults(faults: &[String]) {
        assert!(faults.is_empty(), "\n{}", faults.join("\n"));
    }

    #[test]
    fn every_link_and_anchor_leads_somewhere() {
        assert_no_faults(&this_checkout().broken_links());
    }

    #[test]
    fn every_page_is_in_the_index() {
        assert_no_faults(&this_checkout().pages_missing_from_the_index());
    }

    #[test]
    fn every_path_into_the_manual_exists() {
        assert_no_faults(&this_checkout().broken_paths());
    }

    #[test]
    fn every_test_that_a_conformance_page_names_exists() {
        assert_no_faults(&this_checkout().unknown_tests());
    }

    /// A checkout of these files. It lasts as long as its folder.
    fn sample(files: &[(&str, &str)]) -> (TempDir, Checkout) {
        let folder = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = folder.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        let checkout = Checkout::read(folder.path());
        (folder, checkout)
    }

    #[test]
    fn a_broken_link_or_anchor_is_found() {
        let readme = "# Top\n\
            [a](docs/a.md#status---json) [b](docs/a.md#twice-1) [c](#top) [d](docs/) [e](https://example.net/x)\n\
            `[code](no-link.md)`\n\
            [f](docs/gone.md) ![g](gone.png)\n\
            [h](docs/a.md#comment) [i](#twice)";
        let page = "# `status --json`\n## Twice\n## Twice\n```sh\n# comment\n```\n[up](../README.md#top) [out](../..)";
        let (_folder, checkout) = sample(&[("README.md", readme), ("docs/a.md", page)]);
        assert_eq!(
            checkout.broken_links(),
            [
                "README.md:4: docs/gone.md: no such file",
                "README.md:4: gone.png: no such file",
                "README.md:5: docs/a.md#comment: no such heading",
                "README.md:5: #twice: no such heading",
                "docs/a.md:7: ../..: no such file",
            ]
        );
    }

    #[test]
    fn a_page_outside_the_index_is_found() {
        let (_folder, checkout) = sample(&[
            ("docs/README.md", "[A](guide/a.md) [the folder](guide/)"),
            ("docs/guide/a.md", "[B](b.md)"),
            ("docs/guide/b.md", ""),
        ]);
        assert_eq!(checkout.pages_missing_from_the_index(), ["docs/guide/b.md: not in docs/README.md"]);
    }

    #[test]
    fn a_broken_path_in_a_source_is_found() {
        let (_folder, checkout) = sample(&[
            ("docs/a.md", "# Top"),
            (
                "src/lib.rs",
                "// See docs/a.md.\n// https://example.net/docs/x\n// docs/a.md#end, docs/a.md#top",
            ),
            ("deploy/unit", "Documentation=file:/usr/share/doc/portgate/docs/gone.md"),
            ("target/built", "docs/gone.md"),
        ]);
        assert_eq!(
            checkout.broken_paths(),
            ["deploy/unit:1: docs/gone.md: no such file", "src/lib.rs:3: docs/a.md#end: no such heading"]
        );
    }

    #[test]
    fn a_name_that_is_no_test_is_found() {
        let source = "mod tests { #[test] #[should_panic] fn a_test() {} fn a_helper() {} }
            #[tokio::test(start_paused = true)] async fn an_async_test() {}
            #[cfg(test)] fn for_tests() {}
            // #[test] fn a_comment() {}
            on_both_hooks!(on_hooks); fn on_hooks(mode: &str) {}
            error_table! { a_row: a_value => 1, 2; }";
        let page = "| Shown by |\n|---|\n\
            | `a_test`, `an_async_test`, `on_hooks`, `a_row`, with `nat.max_sessions` and `upnpc` |\n\
            | `a_helper`, `for_tests`, `a_comment`, `a_value`, `long_gone` |";
        let (_folder, checkout) =
            sample(&[("src/lib.rs", source), ("docs/reference/conformance/a.md", page)]);
        assert_eq!(
            checkout.unknown_tests(),
            ["a_helper", "for_tests", "a_comment", "a_value", "long_gone"]
                .map(|name| format!("docs/reference/conformance/a.md:4: {name}: no such test"))
        );
    }
}
