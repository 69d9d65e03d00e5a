//! Draws a lab as SVG.
//!
//! Hosts and links are boxes, in rows by their distance from the file's last host. A line joins only a host and a link,
//! so it always runs between neighbouring rows. Hosts or links that are [alike](stacks) share a box.

use std::collections::{HashMap, VecDeque};
use std::fmt::Write;

use quick_xml::escape::escape;

use super::layout::{Host, Layout, Link};
use super::stacks;

/// Of the monospace font, at 13 pixels.
const CHARACTER_WIDTH: usize = 8;
const LINE_HEIGHT: usize = 18;
const PADDING: usize = 10;
const COLUMN_GAP: usize = 30;
const ROW_GAP: usize = 46;
const MARGIN: usize = 24;
/// How far the boxes of a stack stand out behind its first.
const STACK_STEP: usize = 4;
const MAX_LINES: usize = 12;
const STYLE: &str = "text{font:13px ui-monospace,'DejaVu Sans Mono',Menlo,monospace;fill:#1c2430;white-space:pre}\
    .title{font-weight:bold}.end{font-size:11px;fill:#4a5568;paint-order:stroke;stroke:#fff;stroke-width:4px}\
    line{stroke:#718096;stroke-width:1.5}g rect{stroke-width:1.5}\
    .host rect{fill:#f4f5f7;stroke:#718096}.gateway rect{fill:#e2edff;stroke:#2b6cb0}\
    .link rect{fill:#fffbea;stroke:#b7791f}.troubled rect{fill:#fff0f0;stroke:#c53030;stroke-dasharray:5 3}";

#[derive(Default)]
struct Node {
    class: &'static str,
    is_link: bool,
    is_stack: bool,
    /// The first is its title.
    lines: Vec<String>,
    /// Of its top left corner.
    x: usize,
    y: usize,
}

/// A host's interface on a link.
#[derive(PartialEq)]
struct Edge<'a> {
    host: usize,
    link: usize,
    interface: &'a str,
}

pub fn svg(layout: &Layout, title: &str) -> String {
    let (hosts, links) = stacks::of(layout);
    let mut nodes = Vec::from_iter(hosts.iter().map(|it| Node::of_hosts(it)));
    nodes.extend(links.iter().map(|it| Node::of_links(it)));
    let edges = edges(&hosts, &links);
    let rows = rows(nodes.len(), hosts.len(), &edges);
    let (width, height) = place(&mut nodes, &rows);
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" viewBox=\"0 0 {width} {height}\">\n\
         <title>{}</title>\n<style>{STYLE}</style>\n<rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n",
        escape(title.replace(char::is_control, " "))
    );
    let (lines, labels): (String, String) = edges.iter().map(|edge| edge.draw(&nodes, &edges)).unzip();
    svg += &lines;
    nodes.iter().for_each(|node| node.draw(&mut svg));
    svg + &labels + "</svg>\n"
}

fn edges<'a>(hosts: &[Vec<&'a Host>], links: &[Vec<&Link>]) -> Vec<Edge<'a>> {
    let numbered = links.iter().zip(hosts.len()..);
    let nodes = HashMap::<_, _>::from_iter(
        numbered.flat_map(|(links, at)| links.iter().map(move |it| (&it.name, at))),
    );
    let mut edges = Vec::<Edge>::new();
    for (host, group) in hosts.iter().enumerate() {
        let first = edges.len();
        for interface in group.iter().flat_map(|host| &host.interfaces) {
            let link = nodes[&interface.link];
            if edges[first..].iter().all(|edge| edge.link != link) {
                edges.push(Edge { host, link, interface: &interface.name });
            }
        }
    }
    edges
}

/// Searches breadth first from the last host, and then from the last of those that it has not reached.
fn rows(nodes: usize, hosts: usize, edges: &[Edge]) -> Vec<Vec<usize>> {
    let (mut rows, mut is_placed) = (Vec::<Vec<usize>>::new(), vec![false; nodes]);
    for root in (0..hosts).rev() {
        let mut waiting = VecDeque::from([(root, 0)]);
        while let Some((node, depth)) = waiting.pop_front() {
            if std::mem::replace(&mut is_placed[node], true) {
                continue;
            }
            rows.resize_with(rows.len().max(depth + 1), Vec::new);
            rows[depth].push(node);
            let own = edges.iter().filter(|edge| edge.host == node || edge.link == node);
            waiting
                .extend(own.map(|edge| (if edge.host == node { edge.link } else { edge.host }, depth + 1)));
        }
    }
    rows
}

/// Gives each node an equal share of its row, and returns the size of the picture.
fn place(nodes: &mut [Node], rows: &[Vec<usize>]) -> (usize, usize) {
    let widest = |row: &Vec<usize>| row.iter().map(|&at| nodes[at].width()).max().unwrap_or(0);
    let width = rows.iter().map(|row| row.len() * (widest(row) + COLUMN_GAP)).max().unwrap_or(0);
    let mut y = MARGIN;
    for row in rows {
        for (column, &at) in row.iter().enumerate() {
            let middle = MARGIN + width * (2 * column + 1) / (2 * row.len());
            (nodes[at].x, nodes[at].y) = (middle - nodes[at].width() / 2, y);
        }
        y += row.iter().map(|&at| nodes[at].height()).max().unwrap_or(0) + ROW_GAP;
    }
    (width + 2 * MARGIN, y + MARGIN - ROW_GAP.min(y))
}

impl Node {
    fn of_hosts(hosts: &[&Host]) -> Self {
        let (first, last) = (hosts[0], hosts[hosts.len() - 1]);
        let mut lines = vec![title(&first.name, &last.name, hosts.len())];
        let troubled = Vec::from_iter(hosts.iter().filter(|host| host.is_troubled()));
        match hosts {
            [only] => lines.extend(Some(only.role()).filter(|role| !role.is_empty())),
            _ => {
                lines.extend(first.gateway.map(|_| "portgate".into()));
                lines.extend(troubled.iter().map(|host| format!("{}: {}", host.name, host.role())));
            }
        }
        let width = first.rows().iter().map(|(name, _)| name.len()).max().unwrap_or(0);
        for ((mut name, addresses), (_, last_addresses)) in first.rows().into_iter().zip(last.rows()) {
            lines.extend(addresses.is_empty().then(|| name.into()));
            for (at, address) in addresses.iter().enumerate() {
                let other = last_addresses.get(at).filter(|other| *other != address);
                let range = other.map(|other| format!(" … {other}")).unwrap_or_default();
                lines.push(format!("{:width$}  {address}{range}", std::mem::take(&mut name)));
            }
        }
        let class = if first.gateway.is_some() { "gateway" } else { "host" };
        Self::new(if troubled.is_empty() { class } else { "troubled" }, lines, hosts.len())
    }

    fn of_links(links: &[&Link]) -> Self {
        let (first, last) = (links[0], links[links.len() - 1]);
        let mut lines = vec![title(&first.name, &last.name, links.len())];
        let cut = Vec::from_iter(links.iter().filter(|link| !link.cut.is_empty()));
        match links {
            [only] => lines.push(only.state()),
            _ => {
                lines.push(first.impairment.to_string());
                lines.extend(cut.iter().map(|link| format!("{}: {}", link.name, link.state())));
            }
        }
        lines.retain(|line| !line.is_empty());
        Self {
            is_link: true,
            ..Self::new(if cut.is_empty() { "link" } else { "troubled" }, lines, links.len())
        }
    }

    fn new(class: &'static str, mut lines: Vec<String>, count: usize) -> Self {
        if lines.len() > MAX_LINES {
            let rest = lines.split_off(MAX_LINES - 1);
            lines.push(format!("and {} more", rest.len()));
        }
        Self { class, lines, is_stack: count > 1, ..Self::default() }
    }

    fn width(&self) -> usize {
        self.lines.iter().map(|line| line.chars().count()).max().unwrap_or(0) * CHARACTER_WIDTH + 3 * PADDING
    }

    fn height(&self) -> usize {
        self.lines.len() * LINE_HEIGHT + PADDING + 2
    }

    fn middle(&self) -> usize {
        self.x + self.width() / 2
    }

    fn draw(&self, svg: &mut String) {
        let (width, height, radius) = (self.width(), self.height(), if self.is_link { 15 } else { 4 });
        let _ = write!(svg, "<g class=\"{}\">", self.class);
        for offset in (0..if self.is_stack { 3 } else { 1 }).rev().map(|layer| layer * STACK_STEP) {
            let (x, y) = (self.x + offset, self.y + offset);
            let _ = write!(
                svg,
                "<rect x=\"{x}\" y=\"{y}\" width=\"{width}\" height=\"{height}\" rx=\"{radius}\"/>"
            );
        }
        for (at, line) in self.lines.iter().enumerate() {
            let (x, y) = (self.x + 3 * PADDING / 2, self.y + (at + 1) * LINE_HEIGHT + 1);
            let class = if at == 0 { " class=\"title\"" } else { "" };
            let _ = write!(svg, "<text x=\"{x}\" y=\"{y}\"{class}>{}</text>", escape(line.as_str()));
        }
        *svg += "</g>\n";
    }
}

impl Edge<'_> {
    /// The edge's line and its label. The lines on one side of a host are spread along that side.
    fn draw(&self, nodes: &[Node], edges: &[Edge]) -> (String, String) {
        let (host, link) = (&nodes[self.host], &nodes[self.link]);
        let mut beside =
            Vec::from_iter(edges.iter().filter(|it| it.host == self.host && nodes[it.link].y == link.y));
        beside.sort_by_key(|edge| nodes[edge.link].x);
        let at = beside.iter().position(|edge| *edge == self).unwrap_or(0);
        let (x1, x2) = (host.x + host.width() * (2 * at + 1) / (2 * beside.len()), link.middle());
        let (y1, y2, label_y) = if link.y > host.y {
            (host.y + host.height(), link.y, host.y + host.height() + LINE_HEIGHT + 2)
        } else {
            (host.y, link.y + link.height(), host.y - 7)
        };
        let line = format!("<line x1=\"{x1}\" y1=\"{y1}\" x2=\"{x2}\" y2=\"{y2}\"/>\n");
        (
            line,
            format!(
                "<text class=\"end\" x=\"{}\" y=\"{label_y}\">{}</text>\n",
                x1 + 6,
                escape(self.interface)
            ),
        )
    }
}

fn title(first: &str, last: &str, count: usize) -> String {
    if count == 1 { first.into() } else { format!("{first} … {last} ({count})") }
}
