//! What became of the files: the list of those that are not sound.

use serde::Serialize;

use crate::model::{Condition, Volume};
use crate::text;

/// A file that is not sound.
#[derive(Serialize)]
pub struct Affected {
    pub path: String,
    /// The path's bytes, where they are not valid text.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path_hex: Option<String>,
    pub condition: Condition,
    pub reason: std::borrow::Cow<'static, str>,
}

impl Affected {
    /// Every such file of a volume, the worst first.
    pub fn list(volume: &Volume) -> Vec<Self> {
        let mut list = Vec::new();
        for (id, damage) in volume.affected_files() {
            let (path, path_hex) = super::path_as_text(volume.path(id));
            list.push(Self {
                path,
                path_hex,
                condition: damage.condition,
                reason: damage.reason.clone(),
            });
        }
        list
    }

    /// The path and the reason, safe to print.
    pub fn sentence(&self) -> String {
        format!("{}: {}", text::escape(self.path.as_bytes()), self.reason)
    }
}
