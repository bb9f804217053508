//! What became of the files: the list of those that are not sound.

use serde::Serialize;

use crate::model::{Condition, Damage, NodeId, Volume};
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
    pub fn new(volume: &Volume, id: NodeId, damage: &Damage) -> Self {
        let (path, path_hex) = super::path_as_text(volume.listed_path(id));
        Self { path, path_hex, condition: damage.condition, reason: damage.reason.clone() }
    }

    /// The path and the reason, safe to print.
    pub fn sentence(&self) -> String {
        format!("{}: {}", text::escape(self.path.as_bytes()), self.reason)
    }
}
