//! The report as JUnit XML: a suite per volume, and a case per finding and per doubtful file.

use std::fmt::Write;

use foldhash::{HashMap, HashSet};

use super::plain::{Paint, render_finding};
use super::{Report, Status, VolumeReport, title};
use crate::text;

/// Text that is safe in an attribute or an element.
fn xml(raw: &str) -> String {
    let lines: Vec<String> = raw.split('\n').map(|line| text::escape(line.as_bytes())).collect();
    let entities =
        [("&", "&amp;"), ("<", "&lt;"), (">", "&gt;"), ("\"", "&quot;"), ("'", "&apos;")];
    entities.iter().fold(lines.join("\n"), |text, (plain, entity)| text.replace(plain, entity))
}

#[derive(Clone, Copy)]
enum Verdict {
    Passed,
    Failure,
    Error,
    Skipped,
}

#[derive(Default, Clone, Copy)]
struct Counts {
    tests: usize,
    failures: usize,
    errors: usize,
    skipped: usize,
}

impl Counts {
    fn add(&mut self, verdict: Verdict) {
        self.tests += 1;
        match verdict {
            Verdict::Passed => {}
            Verdict::Failure => self.failures += 1,
            Verdict::Error => self.errors += 1,
            Verdict::Skipped => self.skipped += 1,
        }
    }

    fn attributes(self) -> String {
        let Self { tests, failures, errors, skipped } = self;
        format!(r#"tests="{tests}" failures="{failures}" errors="{errors}" skipped="{skipped}""#)
    }
}

struct Case {
    name: String,
    verdict: Verdict,
    message: String,
    detail: String,
}

impl Case {
    fn whole_check(verdict: Verdict, message: &str) -> Self {
        Self { name: "check".into(), verdict, message: message.into(), detail: message.into() }
    }

    fn render(&self, suite: &str, name: &str) -> String {
        let message = format!(" message=\"{}\"", xml(&self.message));
        let (element, message) = match self.verdict {
            Verdict::Passed => ("system-out", ""),
            Verdict::Failure => ("failure", message.as_str()),
            Verdict::Error => ("error", message.as_str()),
            Verdict::Skipped => ("skipped", message.as_str()),
        };
        format!(
            "    <testcase classname=\"{suite}\" name=\"{}\">\n      <{element}{message}>{}</{element}>\n    </testcase>\n",
            xml(name),
            xml(&self.detail)
        )
    }
}

fn cases(volume: &VolumeReport) -> Vec<Case> {
    let mut cases = Vec::new();
    for finding in &volume.findings {
        let name = match &finding.shown_path {
            Some(path) => format!("{} {path}", finding.code),
            None => finding.code.into(),
        };
        let fails = finding.counts && !finding.fixed;
        cases.push(Case {
            name,
            verdict: if fails { Verdict::Failure } else { Verdict::Passed },
            message: finding.sentence(),
            detail: render_finding(finding, Paint { colour: false }),
        });
    }
    // A repair mends the structures, but a file that is doubtful stays so.
    for file in volume.affected.iter().filter(|file| file.condition.is_doubtful()) {
        let name = format!("{} {}", file.condition.name(), text::escape(file.path.as_bytes()));
        let verdict =
            if volume.status == Status::Clean { Verdict::Passed } else { Verdict::Failure };
        cases.push(Case { name, verdict, message: file.sentence(), detail: file.sentence() });
    }
    if let Some(error) = &volume.error {
        cases.push(Case::whole_check(Verdict::Error, error));
    } else if cases.is_empty() {
        cases.push(Case::whole_check(Verdict::Passed, volume.status.name()));
    }
    cases
}

/// Numbers the repeats of a name, since CI servers merge cases that have the same one.
#[derive(Default)]
struct DistinctNames {
    taken: HashSet<String>,
    last_number: HashMap<String, usize>,
}

impl DistinctNames {
    fn take(&mut self, wish: &str) -> String {
        let number = self.last_number.entry(wish.into()).or_insert(1);
        let mut name = wish.to_string();
        while !self.taken.insert(name.clone()) {
            *number += 1;
            name = format!("{wish} ({number})");
        }
        name
    }
}

pub fn render(report: &Report) -> String {
    let mut suites: Vec<_> =
        report.volumes.iter().map(|volume| (volume.title(), cases(volume))).collect();
    for skipped in &report.skipped {
        let name = title(&skipped.image, skipped.partition, skipped.offset);
        suites.push((name, vec![Case::whole_check(Verdict::Skipped, &skipped.reason)]));
    }
    let (mut totals, mut suite_names) = (Counts::default(), DistinctNames::default());
    let mut body = String::new();
    for (name, cases) in suites {
        let suite = xml(&suite_names.take(&name));
        let (mut counts, mut names) = (Counts::default(), DistinctNames::default());
        let mut rendered = String::new();
        for case in cases {
            counts.add(case.verdict);
            totals.add(case.verdict);
            rendered += &case.render(&suite, &names.take(&case.name));
        }
        let counts = counts.attributes();
        let _ = writeln!(body, "  <testsuite name=\"{suite}\" {counts}>\n{rendered}  </testsuite>");
    }
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites name=\"dufs-fsck\" {}>\n{body}</testsuites>\n",
        totals.attributes()
    )
}
