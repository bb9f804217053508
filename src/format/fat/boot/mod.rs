//! The boot area: finding the geometry, and checking the sectors that state it.
//!
//! | File | Job |
//! |---|---|
//! | `locate` | Decides which geometry a volume has. Start here. |
//! | `infer` | Proposes geometries where the boot sector may be wrong or is lost. |
//! | `evidence` | Tests one geometry against the volume. |
//! | `landmarks`, `dots`, `floppy` | What inference starts from: the FATs' heads, `.` entries, standard floppies. |
//! | `sector` | Reads the boot sector and its backup, and makes a new one. |
//! | `code` | Whether the boot code starts a system. |
//! | `survivors` | Which parts of an overwritten boot sector are intact. |
//! | `repair` | The boot sector as it should be, keeping all that is intact. |
//! | `check` | Reports where the boot area differs from that. |

pub mod check;
pub mod code;
pub mod dots;
mod evidence;
pub mod floppy;
mod infer;
mod landmarks;
pub mod locate;
mod repair;
pub mod sector;
mod survivors;
