//! From a call as it was typed to a request of the editor, and on to the image.

use std::ffi::OsStr;
use std::path::Path;

use clap::Args;

use super::arguments::{Call, EditOptions};
use super::target::Target;
use crate::error::{Error, Hint, Result};
use crate::format::Analysis;
use crate::job::image::{Image, LockedImage, OpenVolume};
use crate::model::Kind;
use crate::text;
use crate::ui::cli::{Interrupts, VolumeArgs, note, show_progress};
use crate::write::journal::JobKind;
use crate::write::plan::defrag;
use crate::write::plan::edit::{self, Edit, Session};
use crate::write::plan::host_tree::{self, HostEntry};

/// The one volume of an image, checked.
pub fn open_volume(image: &Image, volume: &VolumeArgs, dffs: bool) -> Result<OpenVolume> {
    let mut selection = volume.selection();
    selection.options.dffs = dffs;
    OpenVolume::read_only(image, image.find_volumes(&selection)?.only()?, &selection.options)
}

pub fn lock(image: &Path, volume: &VolumeArgs) -> Result<LockedImage> {
    let locked = volume.lock(image)?;
    if let Some(job) = locked.finished {
        note(format!("the last {job} was interrupted, and has now been cleaned up"));
    }
    Ok(locked)
}

pub fn warn_of_lost_undo(locked: &LockedImage) {
    if let Some(job) = locked.image.job_to_undo() {
        note(format!("once this edit is written, the last {job} can no longer be undone"));
    }
}

/// What `reserve` and `relocate --size` leave is damage to every checker that does not know DFFS.
pub const HEADROOM_NOTICE: &str = "the file now has reserved space (DFFS headroom). Plain FAT \
    checkers report that as an error and free it, so add --dffs to dufs-fsck and dufs-edit from now on";

/// Whether a call, which has succeeded, may have left a file with headroom.
pub fn leaves_headroom<I: Args>(call: &Call<I>, analysis: &Analysis) -> bool {
    matches!(call, Call::Reserve { .. } | Call::Relocate { size: Some(_), .. })
        && analysis.writer().is_ok_and(|writer| writer.max_reservation(Kind::File) > 0)
}

/// The host file or tree that a call copies from. Standard input is read to its end.
pub fn open_host<I: Args>(call: &Call<I>) -> Result<Vec<HostEntry>> {
    let host = match call {
        Call::Put { recursive, host, .. } => match &host[..] {
            [only] if *recursive => return host_tree::list(only),
            [only] => only,
            several => return host_tree::list_several(several, *recursive),
        },
        Call::Append { host, .. } | Call::Write { host, .. } => host,
        _ => return Ok(Vec::new()),
    };
    let entry = HostEntry::open(host)?;
    if entry.kind() == Kind::Dir {
        let refusal = Error::refused(format!("{} is a directory", text::host_path(host)));
        return Err(match call {
            Call::Put { .. } => refusal.hint(Hint::Recurse),
            _ => refusal.then("Name a file"),
        });
    }
    Ok(vec![entry])
}

/// `path` from the root, if it is relative to `directory`.
pub fn absolute(directory: &[u8], path: &OsStr) -> Vec<u8> {
    match path.as_encoded_bytes() {
        // An empty path, as from a variable that was not set, must not stand for `directory`.
        path @ ([] | [b'/', ..]) => path.to_vec(),
        path => [directory, b"/", path].concat(),
    }
}

/// Makes a call on the session's working copy. `entries` are from [`open_host`], and paths are
/// relative to `directory`, which follows a move. It is empty outside the shell.
pub fn apply<I: Args>(
    session: &mut Session,
    call: &Call<I>,
    entries: &[HostEntry],
    options: EditOptions,
    directory: &mut Vec<u8>,
) -> Result<()> {
    let (kind, resolve) = (options.kind, |path| absolute(directory, path));
    let content = || {
        let content = entries.first().and_then(|entry| entry.content.clone());
        content.ok_or_else(|| Error::refused("name a file to copy from"))
    };
    let edit = match call {
        Call::Bake { .. } => return session.set_baked(true),
        Call::Unbake { .. } => return session.set_baked(false),
        Call::Mkdir { path, parents, .. } => {
            Edit::MakeDirectory { path: &resolve(path), parents: *parents }
        }
        Call::Put { path, host, recursive, .. } => {
            // As with cp, a file's name that was forgotten or mistyped must not become a directory.
            if host.len() > 1 && !recursive {
                session.directory(&resolve(path))?;
            }
            Edit::Put { entries, path: &resolve(path), kind }
        }
        Call::Append { path, .. } => Edit::Append { content: content()?, path: &resolve(path) },
        Call::Write { path, at, .. } => {
            Edit::Write { content: content()?, path: &resolve(path), at: *at }
        }
        Call::Resize { path, size, .. } => Edit::Resize { path: &resolve(path), size: *size },
        Call::Reserve { path, size, .. } => Edit::Reserve { path: &resolve(path), size: *size },
        Call::Relocate { path, size, .. } => {
            Edit::Relocate { path: &resolve(path), size: *size, kind }
        }
        Call::Rm { path, recursive, .. } => {
            Edit::Remove { path: &resolve(path), recursive: *recursive, kind }
        }
        Call::Mv { from, to, .. } => Edit::Move { from: &resolve(from), to: &resolve(to), kind },
    };
    let is_followed = matches!(edit, Edit::Move { .. }) && !directory.is_empty();
    let current = if is_followed { session.directory(directory).ok() } else { None };
    session.apply(&edit, options.placement())?;
    if let Some(current) = current {
        *directory = session.path(current);
    }
    Ok(())
}

/// Makes one call as a job of its own. Returns whether it may have left headroom.
pub fn perform<I: Args>(
    call: &Call<I>,
    (image, volume, output): (&Path, &VolumeArgs, Option<&Path>),
    options: EditOptions,
    directory: &mut Vec<u8>,
    interrupts: &Interrupts,
) -> Result<bool> {
    // Before the lock: standard input may come from a reader of the same image.
    let entries = open_host(call)?;
    let mut target = Target::open(image, volume, output)?;
    let open = open_volume(target.image(), volume, options.dffs || call.implies_dffs())?;
    if let (Call::Bake { .. } | Call::Unbake { .. }, Target::InPlace(locked)) = (call, &mut target)
    {
        bake(locked, &open, matches!(call, Call::Bake { .. }), interrupts)?;
        return Ok(false);
    }
    let mut directory_after = directory.clone();
    let change = show_progress("Planning", &interrupts.progress, || {
        let mut session = Session::new(&open.analysis, &open.base)?;
        apply(&mut session, call, &entries, options, &mut directory_after)?;
        session.finish()
    })?;
    target.write(JobKind::Edit, &[(open.start, change)], interrupts)?;
    *directory = directory_after;
    let has_headroom = leaves_headroom(call, &open.analysis);
    if has_headroom {
        note(HEADROOM_NOTICE);
    }
    Ok(has_headroom)
}

/// On its own, a bake defragments in batches, which keeps the journal small.
fn bake(
    locked: &mut LockedImage,
    open: &OpenVolume,
    baked: bool,
    interrupts: &Interrupts,
) -> Result<()> {
    let OpenVolume { start, analysis: before, base, .. } = open;
    edit::require_bakeable(before)?;
    warn_of_lost_undo(locked);
    let change = if baked {
        let plan = defrag::plan(before, base)?;
        interrupts.while_writing("Moving", |progress| {
            locked.defragment(&plan, (before, base, *start), progress, &mut |_| {})
        })?;
        edit::set_baked(&plan.after, base, true)?
    } else {
        edit::set_baked(before, base, false)?
    };
    let changes = [(*start, change)];
    interrupts
        .while_writing("Writing", |progress| locked.write(JobKind::Edit, &changes, progress))?;
    Ok(())
}
