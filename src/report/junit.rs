//! The report as JUnit XML: a suite per volume, and a case per finding.

use std::fmt::Write;

use super::plain::{Paint, render_finding};
use super::{Report, VolumeReport, title};
use crate::text;

/// Text that is safe in an attribute or an element.
fn xml(raw: &str) -> String {
    let lines: Vec<String> = raw.split('\n').map(|line| text::escape(line.as_bytes())).collect();
    let entities =
        [("&", "&amp;"), ("<", "&lt;"), (">", "&gt;"), ("\"", "&quot;"), ("'", "&apos;")];
    entities.iter().fold(lines.join("\n"), |text, (plain, entity)| text.replace(plain, entity))
}

#[derive(Default)]
struct Suite {
    name: String,
    body: String,
    /// Tests, failures, errors, skipped.
    counts: [usize; 4],
}

impl Suite {
    fn named(name: &str) -> Self {
        Self { name: xml(name), ..Self::default() }
    }

    /// `outcome` is "failure", "error", "skipped" or, for a case that passes, "system-out".
    fn case(&mut self, name: &str, outcome: &str, message: &str, detail: &str) {
        for (count, counted) in self.counts.iter_mut().zip([outcome, "failure", "error", "skipped"])
        {
            *count += usize::from(counted == outcome);
        }
        let message = if outcome == "system-out" {
            String::new()
        } else {
            format!(" message=\"{}\"", xml(message))
        };
        let _ = writeln!(
            self.body,
            "    <testcase classname=\"{}\" name=\"{}\">\n      <{outcome}{message}>{}</{outcome}>\n    </testcase>",
            self.name,
            xml(name),
            xml(detail)
        );
    }

    fn of(volume: &VolumeReport) -> Self {
        let mut suite = Self::named(&volume.title());
        for finding in &volume.findings {
            let name = finding
                .shown_path
                .as_ref()
                .map_or(finding.code.into(), |path| format!("{} {path}", finding.code));
            let outcome = if finding.counts && !finding.fixed { "failure" } else { "system-out" };
            suite.case(
                &name,
                outcome,
                &finding.sentence(),
                &render_finding(finding, Paint { colour: false }),
            );
        }
        match &volume.error {
            Some(error) => suite.case("check", "error", error, error),
            None if volume.findings.is_empty() => {
                suite.case("check", "system-out", "", volume.status.name())
            }
            None => {}
        }
        suite
    }
}

fn attributes([tests, failures, errors, skipped]: [usize; 4]) -> String {
    format!("tests=\"{tests}\" failures=\"{failures}\" errors=\"{errors}\" skipped=\"{skipped}\"")
}

pub fn render(report: &Report) -> String {
    let mut suites: Vec<Suite> = report.volumes.iter().map(Suite::of).collect();
    for skipped in &report.skipped {
        let mut suite = Suite::named(&title(&skipped.image, skipped.partition, skipped.offset));
        suite.case("check", "skipped", &skipped.reason, "");
        suites.push(suite);
    }
    let totals = std::array::from_fn(|index| suites.iter().map(|suite| suite.counts[index]).sum());
    let mut out = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites name=\"dufs-fsck\" {}>\n",
        attributes(totals)
    );
    for Suite { name, body, counts } in suites {
        let _ = writeln!(
            out,
            "  <testsuite name=\"{name}\" {}>\n{body}  </testsuite>",
            attributes(counts)
        );
    }
    out + "</testsuites>\n"
}
