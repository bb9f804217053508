//! `docs/report.schema.json`, against what `dufs-fsck --json` really prints.

use serde_json::{Value, json};

use crate::common::{Scratch, noise};

/// The published schema allows keys of later releases; today's must all be described.
fn forbid_other_keys(schema: &mut Value) {
    let Some(object) = schema.as_object_mut() else { return };
    for value in object.values_mut() {
        forbid_other_keys(value);
    }
    if object.contains_key("properties") && object.contains_key("required") {
        object.insert("additionalProperties".into(), false.into());
    }
}

pub fn validator() -> impl Fn(&Value) -> Result<(), String> {
    let mut schema = serde_json::from_str(include_str!("../../docs/report.schema.json")).unwrap();
    forbid_other_keys(&mut schema);
    let (mut compiler, mut schemas) = (boon::Compiler::new(), boon::Schemas::new());
    compiler.add_resource("urn:report", schema).unwrap();
    let index = compiler.compile("urn:report", &mut schemas).unwrap();
    move |report| schemas.validate(report, index).map_err(|error| format!("{error:#}"))
}

#[test]
fn the_report_of_every_mode_fits_the_schema() {
    let (scratch, validate) = (Scratch::with_card(), validator());
    let fits = |arguments: &str, status: &str, has: &str| {
        let report = scratch.run(&format!("dufs-fsck --json {arguments}")).json();
        assert_eq!(validate(&report), Ok(()), "{arguments}: {report:#}");
        assert_eq!(report["status"], status, "{arguments}: {report:#}");
        assert!(report.pointer(has).is_some(), "{arguments}: {report:#}");
        report
    };
    scratch.feed("dufs-edit append card.img - /docs/big.bin", noise(2, 3000)).exits(0);
    fits("card.img", "clean", "/volumes/0/stats/files");
    fits("--dffs card.img", "damaged", "/volumes/0/findings/0/path");
    fits("--defrag --dry-run card.img", "clean", "/volumes/0/defrag/done");
    fits("--defrag card.img", "clean", "/volumes/0/defrag/done");

    scratch.damage("card.img", 0);
    let report = fits("card.img", "damaged", "/volumes/0/findings/0/fix/lossy");
    let code = report["volumes"][0]["findings"][0]["code"].as_str().unwrap();
    fits(&format!("--ignore {code} card.img"), "clean", "/volumes/0/findings/0/ignored");
    fits("--defrag card.img", "damaged", "/error");
    fits("--repair --dry-run card.img", "damaged", "/volumes/0/findings/0/fix/writes");
    fits("--repair card.img", "repaired", "/volumes/0/remarks/0");
    fits("--undo card.img", "damaged", "/volumes/0/remarks/0");

    fits("--undo card.img", "failed", "/volumes/0/error");
    fits("card.img nope.img", "failed", "/volumes/1/error");
    fits("--no-such-option", "failed", "/error");

    scratch.write("disk.img", [vec![0; 1024], scratch.read("card.img")].concat());
    for (slot, first, sectors) in [(0, 1u32, 1u32), (1, 2, 4096)] {
        let entry = [[0; 4], [0x83, 0, 0, 0], first.to_le_bytes(), sectors.to_le_bytes()];
        scratch.patch("disk.img", 446 + 16 * slot, entry.as_flattened());
    }
    fits("disk.img", "damaged", "/skipped/0/reason");
}

#[test]
fn the_schema_rejects_what_is_wrong() {
    let validate = validator();
    assert_eq!(validate(&json!({"schema": 1, "status": "clean", "volumes": []})), Ok(()));
    for wrong in [
        json!({"schema": 1, "status": "fine", "volumes": []}),
        json!({"schema": 1, "status": "failed", "volumes": []}),
        json!({"schema": 1, "status": "clean", "volumes": [{}]}),
        json!({"schema": 1, "status": "clean", "volumes": [], "undescribed": 0}),
    ] {
        assert!(validate(&wrong).is_err(), "{wrong}");
    }
}
