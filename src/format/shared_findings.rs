//! Findings that the teaching formats word alike.

use crate::check::Scan;
use crate::device::Span;
use crate::model::{Action, FieldDef, Fix};
use crate::recover::destroyed::{Fill, sector_at};

/// What a superblock should say.
pub struct Superblock<'a> {
    /// The offset that the fields count from.
    pub base: u64,
    /// The field, the offset that it counts from, and its value.
    pub magic: Option<(FieldDef, u64, u64)>,
    pub words: &'a [(FieldDef, u64)],
    /// Nothing else lies in its sector.
    pub owns_sector: bool,
}

impl Superblock<'_> {
    /// Reports the wrong fields or, if not one is right, the whole sector as destroyed.
    pub fn check(&self, scan: &mut Scan) {
        let sector = sector_at(self.base);
        let words = self.words.iter().map(|&(field, value)| (field, self.base, value));
        let fields: Vec<_> = words.chain(self.magic).collect();
        // A word that should be zero is also right in a sector of zeros.
        let survives = |&(field, base, value): &(FieldDef, u64, u64)| {
            value != 0 && scan.device.bytes(field.span(base)) == field.encode(value)
        };
        if self.owns_sector && !fields.iter().any(survives) {
            let mut actions = vec![Action::Zero(sector)];
            actions.extend(
                fields.iter().map(|(field, base, value)| Action::set(field, *base, *value)),
            );
            let fix = Fix::new("write it again from the rest of the volume", actions);
            let fill = Fill::of(&scan.device.bytes(sector));
            return scan.report_destroyed("the superblock", (sector, fill), &[], fix);
        }
        if let Some((field, base, value)) = self.magic {
            scan.report_magic("superblock", &field, base, value);
        }
        let header = scan.device.bytes(Span::between(self.base, sector.end()));
        scan.report_geometry("superblock", &[self.base], &header, self.words);
    }
}
