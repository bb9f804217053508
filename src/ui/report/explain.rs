//! The catalogue of findings as text, which is also valid Markdown.

use crate::model::{Code, Explanation};

pub fn one(code: Code) -> String {
    let Explanation { meaning, cause, fix } = code.explanation();
    format!(
        "{} ({})\n\n{meaning}\n\nCause: {cause}\n\nFix: {fix}\n",
        code.name(),
        code.severity().name()
    )
}

/// The whole of `docs/findings.md`.
pub fn all() -> String {
    let intro = "# Findings\n\nEvery code that `dufs-fsck` reports. `dufs-fsck --explain CODE` prints one, and\n\
                 `dufs-fsck --explain all` generates this page.\n";
    Code::ALL.iter().fold(intro.into(), |page, &code| format!("{page}\n## {}", one(code)))
}
