//! Setting a field of the partition table.

use std::sync::Arc;

use super::outcome::{FieldEdit, FindingLine};
use super::{Request, find};
use crate::device::{Device, Overlay, Shared};
use crate::error::{Error, Result};
use crate::format::disk::{self, DiskLayout, Selection};
use crate::job::address;
use crate::job::image::Image;
use crate::model::Finding;
use crate::write::plan::Change;

impl Image {
    /// `None` unless the address is an offset in the partition table. The change is to the image.
    pub fn plan_set_in_table(
        &self,
        disk: &DiskLayout,
        request: &Request,
    ) -> Result<Option<FieldEdit>> {
        let Some(offset) = address::image_offset(request.address) else { return Ok(None) };
        if disk.scheme.is_none() || disk.locations.iter().any(|it| it.span.contains(offset)) {
            return Ok(None);
        }
        let mut image = Overlay::new(self.device.clone());
        let described = disk::describe(&self.device, offset);
        let (structure, mut field) = match &described {
            _ if find::is_called(find::BYTES, request.field) => (
                "the disk".into(),
                find::bytes_from(offset, image.len().min(offset.saturating_add(512))),
            ),
            Some(one) => {
                find::field_called(std::slice::from_ref(one), request.field, Some(offset), 0)?
            }
            None => {
                return Err(Error::not_found(format!(
                    "offset {offset} is in no volume, and in no field of the partition table; \
                     `whois` shows what is there"
                )));
            }
        };
        field.store(&mut image, request.value)?;
        let new_value = if field.name == find::BYTES {
            find::shorten_to_change(&mut field, &image)
        } else {
            field.shown_in(&image)
        };
        let has_checksums = !request.raw && disk::update_checksums(&mut image, disk, field.span);
        let mut after = Overlay::new(self.device.clone());
        for span in super::outcome::differences(&image) {
            after.write(span.start, &image.bytes(span));
        }
        let after = Arc::new(after);
        let findings = |device: &Shared| {
            disk::find_volumes(device, self.medium, &Selection::default()).map(|disk| disk.findings)
        };
        let (old, new) =
            (findings(&self.device).unwrap_or_default(), findings(&(after.clone() as Shared)));
        let only_in = |own: &[Finding], other: &[Finding]| {
            let alone = own.iter().filter(|one| other.iter().all(|it| it.message != one.message));
            alone.map(|finding| FindingLine::of(finding, None)).collect()
        };
        Ok(Some(FieldEdit {
            field,
            structure,
            new_value,
            followed: Vec::from_iter(has_checksums.then(|| "the checksums of this copy".into())),
            caused: new.as_ref().map_or(Vec::new(), |new| only_in(new, &old)),
            cured: new.as_ref().map_or(Vec::new(), |new| only_in(&old, new)),
            unreadable: new.err(),
            start: 0,
            change: Change::reversible(after, disk.structures.clone()),
        }))
    }
}
