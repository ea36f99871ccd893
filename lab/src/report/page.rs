//! A page of HTML. All text goes in through these methods, and so is escaped.

use super::{Chart, printable};

const HEAD: &str = r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<link rel="icon" href="data:,">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 1160px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ccc }
.good, .mixed, .bad { padding: .5em 1em; border-left: 5px solid }
.good { border-color: #009e73; background: #e9f7f2 }
.mixed { border-color: #e69f00; background: #fdf5e3 }
.bad { border-color: #d55e00; background: #fcefe6 }
.plots { display: flex; flex-wrap: wrap; gap: 16px }
figure { margin: 0; max-width: 100% }
svg { max-width: 100%; height: auto }
.table { overflow-x: auto; margin: 1em 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .2em .8em; border-bottom: 1px solid #e2e2e2; text-align: right }
th { vertical-align: bottom }
.text { text-align: left }
summary { cursor: pointer; margin: .6em 0 }
pre { background: #f5f5f5; padding: 1em; overflow-x: auto }
</style>
"#;

pub(crate) struct Page(String);

/// What kind of news a banner brings.
#[derive(Clone, Copy)]
pub(crate) enum News {
    Good,
    Mixed,
    Bad,
}

impl Page {
    pub fn new(title: &str) -> Self {
        let mut page = Self(HEAD.into());
        page.element("title", "", title);
        page.element("h1", "", title);
        page
    }

    fn element(&mut self, tag: &str, class: &str, text: &str) {
        let class = if class.is_empty() { String::new() } else { format!(" class=\"{class}\"") };
        self.0 += &format!("<{tag}{class}>{}</{tag}>\n", escaped(text));
    }

    pub fn heading(&mut self, text: &str) {
        self.element("h2", "", text);
    }

    pub fn paragraph(&mut self, text: &str) {
        self.element("p", "", text);
    }

    pub fn banner(&mut self, news: News, text: &str) {
        let class = match news {
            News::Good => "good",
            News::Mixed => "mixed",
            News::Bad => "bad",
        };
        self.element("p", class, text);
    }

    pub fn listing(&mut self, text: &str) {
        self.element("pre", "", text);
    }

    /// A table whose first few columns are text, and the rest numbers.
    pub fn table(
        &mut self,
        text_columns: usize,
        header: &[&str],
        rows: impl IntoIterator<Item = Vec<String>>,
    ) {
        let class = |column| if column < text_columns { "text" } else { "" };
        self.0 += "<div class=\"table\"><table><tr>";
        header
            .iter()
            .enumerate()
            .for_each(|(column, text)| self.element("th", class(column), text));
        for row in rows {
            self.0 += "<tr>";
            row.iter()
                .enumerate()
                .for_each(|(column, text)| self.element("td", class(column), text));
        }
        self.0 += "</table></div>\n";
    }

    pub fn plots<'a>(&mut self, charts: impl IntoIterator<Item = &'a Chart>) {
        self.0 += "<div class=\"plots\">";
        for chart in charts {
            let label =
                escaped(&format!("{}: {} against {}", chart.title, chart.y.label, chart.x.label));
            self.0 += &format!(
                "<figure role=\"img\" aria-label=\"{label}\">{}</figure>\n",
                chart.to_svg()
            );
        }
        self.0 += "</div>\n";
    }

    /// Something that is shown when its title is clicked.
    pub fn folded(&mut self, title: &str, content: impl FnOnce(&mut Self)) {
        self.0 += "<details>";
        self.element("summary", "", title);
        content(self);
        self.0 += "</details>\n";
    }

    pub fn finish(self) -> String {
        self.0 + "</html>\n"
    }
}

fn escaped(text: &str) -> String {
    printable(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}
