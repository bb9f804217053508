//! The report as JUnit XML: a suite per volume, and a case per finding and per doubtful file.

use std::fmt::Write;

use foldhash::{HashMap, HashSet};

use super::crashes::Crashes;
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

#[derive(Clone, Copy, PartialEq, Eq)]
enum CaseResult {
    Passed,
    Failure,
    Error,
    Skipped,
}

/// The attributes that count the cases of a suite, or of all suites.
fn counts(verdicts: &[CaseResult]) -> String {
    let [failures, errors, skipped] = [CaseResult::Failure, CaseResult::Error, CaseResult::Skipped]
        .map(|wanted| verdicts.iter().filter(|&&verdict| verdict == wanted).count());
    let tests = verdicts.len();
    format!(r#"tests="{tests}" failures="{failures}" errors="{errors}" skipped="{skipped}""#)
}

struct Case {
    name: String,
    verdict: CaseResult,
    message: String,
    detail: String,
}

impl Case {
    fn whole_check(verdict: CaseResult, message: &str) -> Self {
        Self { name: "check".into(), verdict, message: message.into(), detail: message.into() }
    }

    fn render(&self, suite: &str, name: &str) -> String {
        let message = format!(" message=\"{}\"", xml(&self.message));
        let (element, message) = match self.verdict {
            CaseResult::Passed => ("system-out", ""),
            CaseResult::Failure => ("failure", message.as_str()),
            CaseResult::Error => ("error", message.as_str()),
            CaseResult::Skipped => ("skipped", message.as_str()),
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
            verdict: if fails { CaseResult::Failure } else { CaseResult::Passed },
            message: finding.sentence(),
            detail: render_finding(finding, Paint { colour: false }),
        });
    }
    // A repair fixes the structures, but not the content of a damaged file.
    for file in volume.affected.iter().filter(|file| file.condition.is_doubtful()) {
        let name = format!("{} {}", file.condition.name(), text::escape(file.path.as_bytes()));
        let verdict =
            if volume.status == Status::Clean { CaseResult::Passed } else { CaseResult::Failure };
        cases.push(Case { name, verdict, message: file.sentence(), detail: file.sentence() });
    }
    if let Some(error) = &volume.error {
        cases.push(Case::whole_check(CaseResult::Error, error));
    } else if cases.is_empty() {
        cases.push(Case::whole_check(CaseResult::Passed, volume.status.name()));
    }
    cases
}

/// A case for each window of damage, and one for the whole log.
fn cases_of_log(crashes: &Crashes) -> Vec<Case> {
    let is_clean = crashes.status() == Status::Clean;
    let verdict = if is_clean { CaseResult::Passed } else { CaseResult::Failure };
    let mut cases = vec![Case::whole_check(verdict, &crashes.headline())];
    // Damage that the first write mends is in no state of the log.
    for window in crashes.windows.iter().filter(|window| window.last > 0) {
        let detail = crashes.render_window(window, Paint { colour: false });
        let (name, message) = (window.title(), window.in_brief());
        cases.push(Case { name, verdict: CaseResult::Failure, message, detail });
    }
    let warnings = crashes.log.warnings.iter().cloned().chain(crashes.bound_reached());
    cases.extend(warnings.map(|warning| Case::whole_check(CaseResult::Skipped, &warning)));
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
    suites.extend(report.crashes.iter().map(|it| (title(&it.log.path, None, 0), cases_of_log(it))));
    for skipped in &report.skipped {
        let name = title(&skipped.image, skipped.partition, skipped.offset);
        suites.push((name, vec![Case::whole_check(CaseResult::Skipped, &skipped.reason)]));
    }
    let (mut verdicts, mut suite_names) = (Vec::new(), DistinctNames::default());
    let mut body = String::new();
    for (name, cases) in suites {
        let suite = xml(&suite_names.take(&name));
        let (first, mut names) = (verdicts.len(), DistinctNames::default());
        let mut rendered = String::new();
        for case in cases {
            verdicts.push(case.verdict);
            rendered += &case.render(&suite, &names.take(&case.name));
        }
        let counts = counts(&verdicts[first..]);
        let _ = writeln!(body, "  <testsuite name=\"{suite}\" {counts}>\n{rendered}  </testsuite>");
    }
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites name=\"dufs-fsck\" {}>\n{body}</testsuites>\n",
        counts(&verdicts)
    )
}
