//! The results as one page, which needs no other file and runs no script.

use pulldown_cmark::{Event, Parser, Tag, TagEnd};

use super::plot::{self, escape};
use super::{Cell, GOAL_HEADINGS, NatRecord, Report, Section, Table};
use crate::statistics::rounded;

const STYLE: &str = include_str!("page.css");
/// The browser itself refuses whatever a name in the page might try to load.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";
const METHOD: &str = "Each gateway runs in network namespaces of its own, joined by veth, unless its measure names \
    NICs. The gateways take turns in short rounds, so that a slow spell of the machine falls on all of them. The rig \
    checks that packets come out translated, and a gateway that fails a check gets no figure.\n\n\
    A figure is the median of its rounds. The range after it, and the whisker in its plot, run from the lower quartile \
    to the upper. *Gross* is the whole path, with the sender and the sink. *Net* is the part above the baseline of the \
    same round.\n\n\
    Two runs differ by more than the quartiles of either suggest. To judge a change, use `portgate-bench compare`.";

impl Report {
    pub(super) fn html(&self) -> String {
        let goals = self.goals();
        let mut parts = Vec::new();
        if !self.failures.is_empty() {
            let failures = self.failures.iter().map(|(name, why)| (name.as_str(), escape(why)));
            parts.push(("failures", "Failures", format!("<p>These gave no figure.</p>{}", list(failures))));
        }
        parts.push(("conditions", "Conditions", self.conditions_list()));
        if !self.nats.is_empty() {
            parts.push(("nats", "Foreign NATs", self.nats.iter().map(nat).collect()));
        }
        parts.push(("method", "Method", prose(METHOD)));
        parts.extend(goals.map(|goals| ("goals", "Goals", goals)));
        parts.extend(self.measures.iter().map(|it| (it.name.as_str(), it.name.as_str(), section(it))));
        let (mut contents, mut body) = (String::new(), String::new());
        for (id, title, html) in parts {
            contents += &format!("<a href=\"#{id}\">{title}</a>\n");
            body += &format!("<section id=\"{id}\">\n<h2>{title}</h2>\n{html}</section>\n");
        }
        let caveats = [
            (self.quick, "A quick run: its sizes prove the rig, and its figures are not worth keeping."),
            (self.dev, "An unoptimised build: all but the eBPF is slower than in a release."),
            (self.machine.is_emulated(), "An emulated machine: its figures are not those of any real CPU."),
        ];
        let caveats: String = caveats
            .iter()
            .filter(|it| it.0)
            .map(|(_, it)| format!("<p class=\"caveat\">{it}</p>\n"))
            .collect();
        let (date, plots) = (self.readable_date(), plot::STYLE);
        format!(
            "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta http-equiv=\"Content-Security-Policy\" content=\"{POLICY}\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>NAT benchmark, {date}</title>\n<style>\n{STYLE}{plots}\n</style>\n\
             <header>\n<h1>NAT benchmark</h1>\n<p>portgate-bench, {date}</p>\n</header>\n{caveats}\
             <nav aria-label=\"Contents\">\n{contents}</nav>\n<main>\n{body}</main>\n</html>\n"
        )
    }

    fn readable_date(&self) -> String {
        self.date.replace('T', " ").replace('Z', " UTC")
    }

    fn conditions_list(&self) -> String {
        let run = [
            ("Machine", escape(&format!("{}, {} cores", self.machine.cpu, self.machine.cores))),
            ("Date", self.readable_date()),
            ("Command", format!("<code>{}</code>", escape(&self.command))),
        ];
        list(run.into_iter().chain(self.versions.iter().map(|(name, it)| (name.as_str(), escape(it)))))
    }

    fn goals(&self) -> Option<String> {
        let mut rows = String::new();
        for Section { name, findings, .. } in &self.measures {
            for goal in &findings.goals {
                let [_, figure, measured, bound, reached] = goal.cells(name).map(|cell| escape(&cell));
                let class = if goal.reached { "good" } else { "bad" };
                rows += &format!(
                    "<tr><td class=\"words\"><a href=\"#{name}\">{name}</a><td class=\"words long\">{figure}\
                     <td>{measured}<td>{bound}<td class=\"{class}\">{reached}\n"
                );
            }
        }
        let headings = GOAL_HEADINGS.iter().enumerate().map(|(index, heading)| (*heading, index < 2));
        (!rows.is_empty()).then(|| grid(headings, &rows))
    }
}

fn nat(nat: &NatRecord) -> String {
    let code =
        |(key, value): (_, Option<&str>)| Some((key, format!("<code>{}</code>", escape(value?.trim()))));
    format!("<h3>{}</h3>\n{}", escape(&nat.name), list(nat.keys().into_iter().filter_map(code)))
}

fn section(Section { name, seconds, findings }: &Section) -> String {
    let mut html =
        format!("<p class=\"aside\"><code>portgate-bench --only {name}</code> took {seconds:.0} s.</p>\n");
    html += &prose(&findings.method);
    for table in &findings.tables {
        html += &format!("<h3>{}</h3>\n", escape(&table.title));
        html.extend(plot::element(table, &findings.tables));
        html.extend(
            table.axes.iter().map(|axes| format!("<p class=\"aside\">{}:</p>\n", escape(&axes.to_string()))),
        );
        html += &figures(table);
        html.extend(table.note().map(|note| format!("<p class=\"aside\">{note}</p>\n")));
    }
    html
}

fn figures(table: &Table) -> String {
    let mut rows = String::new();
    for (row, name) in table.names.iter().enumerate() {
        rows += &format!("<tr><th scope=\"row\" class=\"words long\">{}</th>", escape(name));
        rows.extend(table.columns.iter().map(|column| cell(&column.cells[row])));
        rows.push('\n');
    }
    let headings = table.columns.iter().map(|column| (column.heading.as_str(), !column.has_numbers()));
    grid([("", true)].into_iter().chain(headings), &rows)
}

fn cell(cell: &Cell) -> String {
    match cell {
        Cell::Spread(it) if rounded(it.lower_quartile) != rounded(it.upper_quartile) => {
            let [median, lower, upper] = [it.median, it.lower_quartile, it.upper_quartile].map(rounded);
            format!("<td>{median}<small>{lower} to {upper}</small>")
        }
        Cell::Text(text) => {
            // The verdicts of a conformance run.
            let class = match text.split_once(':').map(|(verdict, _)| verdict) {
                Some("met") => " good",
                Some("departs") => " bad",
                Some("not seen") => " aside",
                _ => "",
            };
            format!("<td class=\"words long{class}\">{}", escape(text))
        }
        _ => format!("<td>{cell}"),
    }
}

/// A table that scrolls by itself on a narrow screen. Each heading says whether its column holds words.
fn grid<'a>(headings: impl Iterator<Item = (&'a str, bool)>, rows: &str) -> String {
    let heading =
        |(text, words)| format!("<th{}>{}", if words { " class=\"words\"" } else { "" }, escape(text));
    let headings: String = headings.map(heading).collect();
    format!(
        "<div class=\"scroll\" tabindex=\"0\"><table>\n<thead><tr>{headings}</thead>\n{rows}</table></div>\n"
    )
}

/// Terms, and their descriptions in HTML.
fn list<'a>(entries: impl Iterator<Item = (&'a str, String)>) -> String {
    let entries: String =
        entries.map(|(term, html)| format!("<dt>{}<dd>{html}</dd>\n", escape(term))).collect();
    format!("<dl>\n{entries}</dl>\n")
}

/// Markdown's paragraphs, emphasis and code. A method may quote a contender's name, so all else stays text.
fn prose(markdown: &str) -> String {
    let html = |event| match event {
        Event::Text(text) | Event::Html(text) | Event::InlineHtml(text) => escape(&text),
        Event::Code(text) => format!("<code>{}</code>", escape(&text)),
        Event::Start(Tag::Paragraph | Tag::Item) => "<p>".into(),
        Event::End(TagEnd::Paragraph | TagEnd::Item) => "</p>\n".into(),
        Event::Start(Tag::Emphasis | Tag::Strong) => "<em>".into(),
        Event::End(TagEnd::Emphasis | TagEnd::Strong) => "</em>".into(),
        Event::SoftBreak | Event::HardBreak => " ".into(),
        _ => String::new(),
    };
    Parser::new(markdown).map(html).collect()
}
