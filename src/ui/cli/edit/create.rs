//! `create`: a volume in a new file, a whole new disk, or a volume in a partition of a disk.

use std::path::Path;
use std::sync::Arc;

use super::arguments::{Creation, EditOptions};
use super::part_spec::PartSpec;
use super::target::Target;
use crate::device::source::InputFile;
use crate::device::{Overlay, Shared};
use crate::error::{Error, Result};
use crate::format::disk::{self, NewPartition, NewTable, PartitionType, Scheme};
use crate::format::{self, CreateOptions};
use crate::job::image::source_failed;
use crate::model::{Kind, Time};
use crate::text;
use crate::ui::cli::{Done, Interrupts, Misuse, VolumeArgs, exit, note, show_progress};
use crate::ui::report::with_flags;
use crate::write::journal::{self, JobKind};
use crate::write::plan::create::{self, NewVolume, VolumeSize};
use crate::write::plan::host_tree::{self, HostEntry};

/// What all the volumes of one call share.
struct Builder {
    codepage: u16,
    options: EditOptions,
    now: Time,
    interrupts: Interrupts,
}

pub fn run(
    creation: &Creation,
    volume: &VolumeArgs,
    options: EditOptions,
    output: Option<&Path>,
) -> Done {
    if volume.offset.is_some() {
        return Err(
            Misuse("create takes no --offset; to format a partition, use --partition N").into()
        );
    }
    if output.is_some() && volume.partition.is_none() {
        return Err(Misuse("create makes IMAGE itself; leave out --output").into());
    }
    let (codepage, interrupts) = (volume.codepage, Interrupts::install());
    let builder = Builder { codepage, options, now: Time::now(), interrupts };
    if let Some(scheme) = creation.table {
        if volume.format.is_some() || volume.partition.is_some() {
            let advice = "--table takes no --format or --partition; give each --part its format=";
            return Err(Misuse(advice).into());
        }
        journal::refuse_existing(&creation.image)?;
        let disk =
            builder.planning(|| builder.plan_disk(scheme, &creation.parts, creation.size))?;
        builder.write(&disk, &creation.image)?;
        return Ok(exit::CLEAN);
    }
    let format = volume.format.ok_or(Misuse(match (creation.size, volume.partition) {
        (None, None) => {
            "--format and --size are missing; add them, such as --format fat32 --size 64M"
        }
        _ => "--format is missing; add it, such as --format fat32",
    }))?;
    let Creation { size, cluster, serial, .. } = *creation;
    let (label, dialect) = (creation.label.clone(), creation.dialect.clone());
    let spec = PartSpec { cluster, serial, label, dialect, ..PartSpec::default() };
    if volume.partition.is_none() {
        journal::refuse_existing(&creation.image)?;
    }
    let entries = list_tree(creation.from.as_deref())?;
    let mut new = builder.new_volume(format, &spec, &entries);
    new.options.hidden_sectors = creation.hidden_sectors;
    let advice = format::advice_on_creation(&new.options);
    if let Some(number) = volume.partition {
        require_sized(&new.options)?;
        let mut target = Target::open(&creation.image, volume, output)?;
        let change =
            builder.planning(|| new.plan_in_partition(&target.image().device, number, size))?;
        // Kept in the journal, so that the wrong number, or the wrong disk, can be undone.
        target.write(JobKind::Format, &[(0, change)], &builder.interrupts)?;
        if output.is_none() {
            note(format!(
                "partition {number} is formatted; `dufs-fsck --undo` brings back what it held"
            ));
        }
    } else {
        if size.is_none() && needs_size(&new.options) {
            return Err(Error::refused("--size is missing; add it, such as --size 64M").into());
        }
        let image = builder.planning(|| new.plan(size.unwrap_or(VolumeSize::Bytes(0))))?;
        builder.write(&image, &creation.image)?;
    }
    if let Some(advice) = advice {
        note(advice);
    }
    Ok(exit::CLEAN)
}

/// Only a format that grows with its content can do without a size.
fn needs_size(request: &CreateOptions) -> bool {
    let (unit_size, label, dialect, serial, hidden_sectors) = Default::default();
    format::create(&CreateOptions { unit_size, label, dialect, serial, hidden_sectors, ..*request })
        .is_err()
}

/// In a format with no size, the zeros that fill the rest of a partition would count as damage.
fn require_sized(request: &CreateOptions) -> Result<()> {
    if needs_size(request) {
        return Ok(());
    }
    Err(Error::refused(format!(
        "a {} volume is only as long as its content, so it cannot fill a partition; use another format",
        request.format
    )))
}

fn list_tree(top: Option<&Path>) -> Result<Vec<HostEntry>> {
    let entries = top.map_or(Ok(Vec::new()), host_tree::list)?;
    if let Some(file) = entries.first().filter(|entry| entry.kind() == Kind::File) {
        let name = text::host_path(&file.path);
        return Err(Error::refused(format!("--from needs a directory, and {name} is a file")));
    }
    Ok(entries)
}

/// An error of the `number`th `--part`, with that option's words for the flags that it names.
fn in_part(number: usize, error: &Error) -> Error {
    let mut message = with_flags(error);
    for key in ["format", "size", "label", "from", "cluster", "serial", "dialect"] {
        message = message.replace(&format!("--{key}"), &format!("{key}="));
    }
    Error::new(error.kind(), format!("--part {number}: {message}"))
}

impl Builder {
    fn planning<T>(&self, work: impl FnOnce() -> T) -> T {
        show_progress("Planning", &self.interrupts.progress, work)
    }

    fn write(&self, image: &Overlay, path: &Path) -> Result<()> {
        let accept = || if image.source_failed() { Err(source_failed()) } else { Ok(()) };
        self.interrupts
            .while_writing("Writing", |progress| journal::write_copy(image, path, progress, accept))
    }

    fn new_volume<'a>(
        &self,
        format: &'static str,
        spec: &'a PartSpec,
        entries: &'a [HostEntry],
    ) -> NewVolume<'a> {
        let options = CreateOptions {
            format,
            size: 0,
            unit_size: spec.cluster.map(|size| u32::try_from(size).unwrap_or(u32::MAX)),
            label: spec.label.as_deref(),
            dialect: spec.dialect.as_deref(),
            codepage: self.codepage,
            serial: spec.serial,
            hidden_sectors: None,
            expected_nodes: entries.len() as u64,
            now: self.now,
        };
        let placement = self.options.placement();
        NewVolume { options, entries, dffs: placement.contiguous, headspace: placement.headspace }
    }

    /// The content of a partition that starts at `start`. `facts` gains what tells it from others.
    fn plan_part(&self, spec: &PartSpec, start: u64, facts: &mut Vec<u8>) -> Result<Shared> {
        let Some(format) = spec.format else {
            let image = InputFile::open(spec.image.as_deref().unwrap_or(Path::new("")))?;
            let name = text::host_path(&image.path);
            if let Some(why) = image.device.why_unreadable() {
                return Err(Error::refused(format!("{why}; get it again")));
            }
            if image.device.len() == 0 && !matches!(spec.size, Some(VolumeSize::Bytes(_))) {
                return Err(Error::refused(format!(
                    "{name} is empty; check the step that made it"
                )));
            }
            return Ok(image.device);
        };
        let entries = list_tree(spec.from.as_deref())?;
        let new = self.new_volume(format, spec, &entries).placed_at(start);
        require_sized(&new.options)?;
        facts.extend(new.fingerprint(0));
        let volume: Arc<Overlay> = new.plan(spec.size.unwrap_or(VolumeSize::Auto))?;
        Ok(volume)
    }

    fn plan_disk(
        &self,
        scheme: Scheme,
        specs: &[PartSpec],
        size: Option<VolumeSize>,
    ) -> Result<Overlay> {
        let (mut lengths, mut facts) = (vec![0; specs.len()], Vec::new());
        let (mut partitions, mut volumes) = (Vec::new(), Vec::new());
        for (index, spec) in specs.iter().enumerate() {
            let failed = |error| in_part(index + 1, &error);
            if scheme == Scheme::Mbr && spec.name.is_some() {
                return Err(failed(Error::refused("only a GPT names its partitions; use label=")));
            }
            let kind = spec.kind.as_deref().map(|typed| PartitionType::parse(scheme, typed));
            let kind = kind.transpose().map_err(failed)?;
            // A partition's start depends only on the lengths of those before it.
            let start = disk::lay_out(scheme, &lengths)?.0[index].start;
            let volume = self.plan_part(spec, start, &mut facts).map_err(failed)?;
            lengths[index] = match spec.size {
                Some(VolumeSize::Bytes(size)) => size,
                _ => volume.len().max(1).next_multiple_of(1 << 20),
            };
            create::require_fit(volume.len(), lengths[index]).map_err(failed)?;
            facts.extend(lengths[index].to_le_bytes());
            partitions.push(NewPartition {
                span: disk::lay_out(scheme, &lengths)?.0[index],
                kind: kind.unwrap_or_else(|| match spec.format {
                    Some(format) => PartitionType::of_format(scheme, format),
                    None => PartitionType::of_content(scheme, &volume),
                }),
                bootable: spec.bootable,
                name: spec.name.clone().or_else(|| spec.label.clone()).unwrap_or_default(),
            });
            volumes.push(volume);
        }
        let (_, mut disk_len) = disk::lay_out(scheme, &lengths)?;
        if let Some(VolumeSize::Bytes(size)) = size {
            if size < disk_len {
                return Err(Error::no_room(format!(
                    "these partitions need a disk of {} MiB; use a larger --size, or leave it out",
                    disk_len >> 20
                )));
            }
            disk_len = size / 512 * 512;
        }
        let seed = create::identifier(self.now, &facts);
        create::plan_disk(
            &NewTable { scheme, sector_size: 512, disk_len, seed, partitions },
            &volumes,
        )
    }
}
