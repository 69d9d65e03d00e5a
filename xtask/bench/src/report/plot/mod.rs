//! Draws tables as SVG. Places across a plot are percentages, so that it fits any width and its text keeps its size.

mod bars;
mod lines;

use super::Table;

/// Of a plot that is a file of its own, in pixels.
const WIDTH: f64 = 720.0;
const MARGIN: f64 = 16.0;
const LINE: f64 = 17.0;
/// The characters that fit across a telephone.
const LETTERS: usize = 46;
pub const STYLE: &str = "text{font:13px sans-serif;fill:#1f2328}.title{font-weight:bold}.unit{fill:#59636e}\
                         .end{text-anchor:end}.middle{text-anchor:middle}.ours{fill:#2f7ed8}.peer{fill:#b4bcc4}\
                         .whisker{stroke:#1f2328}.grid{stroke:#d8dee4}.series{stroke-width:2}";

/// Shapes, added from the top down.
#[derive(Default)]
pub struct Drawing {
    shapes: Vec<String>,
    /// The height so far.
    y: f64,
}

impl Drawing {
    /// Adds a table's plot. It shares its scale with those of `beside` that have its unit, unless it is far smaller.
    fn plot(&mut self, table: &Table, beside: &[Table]) {
        match (&table.axes, table.plotted_column()) {
            (_, None) => {}
            (Some(axes), _) => lines::draw(self, table, axes),
            (None, Some(column)) => bars::draw(self, table, column, beside),
        }
    }

    fn text(&mut self, class: &str, x: f64, y: f64, words: &str) {
        self.shapes.push(format!(r#"<text class="{class}" x="{x:.1}%" y="{y:.0}">{}</text>"#, escape(words)));
    }

    /// Adds text below the rest, in as many lines as it needs.
    fn paragraph(&mut self, class: &str, x: f64, words: &str) {
        for line in wrap(words, LETTERS - (x / 2.0) as usize) {
            self.y += LINE;
            self.text(class, x, self.y, &line);
        }
    }

    fn line(&mut self, attributes: &str, (x1, y1): (f64, f64), (x2, y2): (f64, f64)) {
        self.shapes
            .push(format!(r#"<line {attributes} x1="{x1:.1}%" y1="{y1:.1}" x2="{x2:.1}%" y2="{y2:.1}"/>"#));
    }
}

/// One table's plot, for a page that has [`STYLE`]. `None` if the table has no number.
pub fn element(table: &Table, beside: &[Table]) -> Option<String> {
    let mut drawing = Drawing::default();
    drawing.plot(table, beside);
    let (label, height, shapes) = (escape(&table.title), drawing.y + 5.0, drawing.shapes.join("\n"));
    (!shapes.is_empty())
        .then(|| format!("<svg role=\"img\" aria-label=\"{label}\" height=\"{height}\">\n{shapes}\n</svg>\n"))
}

/// All the plots of a measure, with their titles. `None` if no table has a number.
pub fn file(tables: &[Table]) -> Option<String> {
    let mut drawing = Drawing::default();
    for table in tables.iter().filter(|table| table.plotted_column().is_some()) {
        drawing.y += MARGIN / 2.0;
        for line in wrap(&table.title, 2 * LETTERS - 8) {
            drawing.y += LINE;
            drawing.text("title", 0.0, drawing.y, &line);
        }
        drawing.plot(table, tables);
        drawing.y += MARGIN;
    }
    let (height, inner) = (drawing.y, WIDTH - 2.0 * MARGIN);
    (!drawing.shapes.is_empty()).then(|| {
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" viewBox=\"0 0 {WIDTH} {height}\">\n\
             <style>{STYLE}</style>\n<rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n\
             <svg x=\"{MARGIN}\" width=\"{inner}\" overflow=\"visible\">\n{}\n</svg>\n</svg>\n",
            drawing.shapes.join("\n")
        )
    })
}

/// Makes text safe in an element or in a quoted attribute. XML has no way to write a control character.
pub fn escape(text: &str) -> String {
    let text = text.replace(|letter: char| letter.is_control() && letter != '\n', " ");
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

/// Breaks between words where it can, and within a word that is longer than a line.
fn wrap(text: &str, letters: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split_whitespace() {
        for piece in word.chars().collect::<Vec<_>>().chunks(letters) {
            match lines.last_mut().filter(|line| line.chars().count() + piece.len() < letters) {
                Some(line) => line.extend([' '].iter().chain(piece)),
                None => lines.push(piece.iter().collect()),
            }
        }
    }
    lines
}
