//! Which fixes the user wants.

use crate::error::Result;
use crate::format::Analysis;
use crate::model::{Finding, IgnoreRule};

/// Which fixes to make. All but `declined` hold for the findings of later rounds too.
#[derive(Debug, Clone, Default)]
pub struct Choice {
    /// Indices of the findings to leave as they are.
    pub declined: Vec<usize>,
    /// The findings that these match are left as they are.
    pub ignored: Vec<IgnoreRule>,
    /// What the volume has no room for may be removed from it, since the caller saves it elsewhere.
    pub salvage: bool,
    /// Make no fix that loses data, and move uncertain data to the directory for found files.
    pub lossless: bool,
}

/// Whether the user wants the fix of a finding. An error ends the planning.
pub type Ask<'a> = &'a mut dyn FnMut(&Analysis, &Finding) -> Result<bool>;
