//! One campaign, saved and typed in many ways.

#![allow(clippy::unwrap_used)]

use std::path::Path;

use keyfold_api::CampaignSpec;
use keyfold_campaign_file::Format::{Json, Toml, Yaml};
use keyfold_campaign_file::{CampaignFile, Error, Format, MAX_BYTES};
use serde_json::json;

const SAMPLES: [(Format, &str); 3] = [
    (Toml, include_str!("samples/scans.toml")),
    (Yaml, include_str!("samples/scans.yaml")),
    (Json, include_str!("samples/scans.json")),
];

/// The samples' campaign, as the REST interface takes it.
fn expected() -> CampaignSpec {
    serde_json::from_value(json!({
        "name": "scans-zürich", "rounds": 1000, "min_cohort": 4, "weighting": "equal",
        "metrics": ["loss", "accuracy"], "optimiser": {"name": "fedadam", "learning_rate": 0.01},
        "early_stop": {"metric": "loss", "goal": "minimise", "patience": 3},
        "timeouts": {"upload_ms": 300_000, "seal_ms": 90_000},
        "settings": {"rate": 0.01, "epochs": 2, "shuffle": true, "layers": [64, 10]},
    }))
    .unwrap()
}

fn read(bytes: impl AsRef<[u8]>, format: Format) -> Result<CampaignSpec, Error> {
    CampaignFile::parse(bytes.as_ref(), format)?.finish(|_| ())
}

fn edited(format: Format, old: &str, new: &str) -> Result<CampaignSpec, Error> {
    let (_, sample) = SAMPLES.into_iter().find(|(it, _)| *it == format).unwrap();
    assert!(sample.contains(old), "{old}");
    read(sample.replacen(old, new, 1), format)
}

#[test]
fn every_encoding_and_line_end_gives_the_same_campaign() {
    for (format, sample) in SAMPLES {
        for (mark, end) in [("", "\n"), ("\u{feff}", "\r\n"), ("", "\r"), ("\u{feff}", " \n")] {
            let text = format!("{mark}{}", sample.replace('\n', end));
            let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
            for bytes in [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), Vec::from(&*text)] {
                assert_eq!(read(bytes, format).unwrap(), expected(), "{format:?} {mark:?} {end:?}");
            }
        }
        let file = CampaignFile::parse(sample.as_bytes(), format).unwrap();
        assert_eq!(file.model.unwrap(), Path::new("initial.safetensors"));
    }
}

#[test]
fn other_spellings_give_the_same_campaign() {
    let anywhere = [
        ("fedadam", "FedAdam"),
        ("fedadam", "FED_ADAM"),
        ("equal", "Equal "),
        ("minimise", "Minimize"),
        ("optimiser", "Optimizer"),
        ("min_cohort", "min-cohort"),
        ("min_cohort", "minCohort"),
        ("upload", "upload_ms"),
        ("1000", "1e3"),
        ("1000", "1000.0"),
        ("1000", "\"1000\""),
        ("0.01", "1E-2"),
        ("1e-2", "0.010"),
        ("5 min", "5 Minutes"),
        ("5 min", "300s"),
        ("5 min", "5\u{a0}min"),
        ("90s", "1.5 min"),
        ("90s", "1m 30s"),
    ];
    let particular = [
        (Toml, "1000", "1_000"),
        (Toml, "1000", "0x3e8"),
        (Toml, "seal = \"90s\"", "seal_ms = 90_000"),
        (Toml, "rounds", "spares = \"none\"\nrounds"),
        (Yaml, "name:", "--- # ours\nname:"),
        (Yaml, "true", "True"),
        (Yaml, "rounds", "tied:\nscorer: None\nrounds"),
        (Json, "[64, 10]}", "[64, 10,]}, // the last"),
    ];
    let all = SAMPLES.iter().flat_map(|(format, _)| anywhere.map(|(old, new)| (*format, old, new)));
    for (format, old, new) in all.chain(particular) {
        assert_eq!(edited(format, old, new), Ok(expected()), "{format:?}: {new}");
    }
}

#[test]
fn what_is_ambiguous_or_wrong_gets_its_line_and_its_cause() {
    for (format, old, new, message) in [
        (
            Toml,
            "min_cohort",
            "min_chort",
            "line 4: there is no key \"min_chort\": did you mean `min_cohort`?",
        ),
        (Toml, "model", "modle", "line 2: there is no key \"modle\": did you mean `model`?"),
        (Yaml, "seal", "sael", "line 16: timeouts: there is no key \"sael\": did you mean `seal`?"),
        (
            Json,
            "patience",
            "colour",
            "line 9: early_stop: there is no key \"colour\": choose from metric",
        ),
        (
            Json,
            "fedadam",
            "fedadm",
            "line 8: optimiser.name: there is no option \"fedadm\": did you mean `fedadam`?",
        ),
        (Yaml, "equal", "unknown", "line 5: weighting: there is no option"),
        (Toml, "\"90s\"", "90", "line 19: timeouts.seal: 90 needs a unit"),
        (Toml, "\"90s\"", "90s", "line 19: this is not TOML"),
        (Toml, "90s", "1ms", "line 19: timeouts.seal_ms: must be from 100"),
        (Toml, "\"equal\"", "“equal”", "curly quotes"),
        (Toml, "= 4", "= 1", "line 4: min_cohort: must be at least colluders + 2"),
        (Toml, "= 4", "= -4", "line 4: min_cohort: \"-4\" is not a whole number"),
        (Toml, "1000", "5e9", "line 3: rounds: 5000000000 is too large"),
        (Toml, "1e-2", "nan", "line 22: nan could be"),
        (Toml, "goal = \"minimise\"", "", "line 12: early_stop: it needs a `goal`"),
        (Yaml, "5 min", "5M", "line 15: timeouts.upload: in \"5M\", M could be minutes or months"),
        (Yaml, "5 min", "5:00", "line 15: timeouts.upload: \"5:00\" is not a duration"),
        (Yaml, "5 min", "1 30 min", "line 15: timeouts.upload: \"1 30 min\" is not a duration"),
        (Yaml, "5 min", "18446744073709551615s 1000ms", "is not a duration"),
        (Yaml, "  name", "\u{a0}\u{a0}name", "line 8: this line has a no-break space"),
        (Yaml, "1e-2", "{first: 0,01}", "line 18: \"01\" has no value"),
        (Yaml, "1e-2", "{first:0.01, last: 2}", "line 18: \"first:0.01\" has no value"),
        (Yaml, "[loss, accuracy]", "none", "line 6: metrics: it takes a list"),
        (Yaml, "1000", "1,000", "line 3: rounds: the comma"),
        (Yaml, "1000", "1.000", "line 3: rounds: \"1.000\" could be ones or thousands"),
        (Yaml, "1000", "2.5", "line 3: rounds: \"2.5\" is not a whole number"),
        (Yaml, "1e-2", "0,01", "line 18: the comma"),
        (Yaml, "epochs: 2", "epochs: 010", "line 19: \"010\" could be decimal or octal"),
        (Yaml, "true", "no", "line 20: no could be text or a truth value"),
        (Yaml, "epochs", "rate", "line 19: \"rate\" is given twice"),
        (Yaml, "scans-zürich", "“scans”", "line 1: this line has curly quotes"),
        (Yaml, "min_cohort: 4", "min_cohort:", "line 4: min_cohort: it has no value"),
        (Yaml, "[loss, accuracy]", "loss, accuracy", "line 6: metrics: it takes a list"),
        (Yaml, "weighting: equal", "Rounds: 2", "line 5: \"Rounds\" is also on line 3"),
        (Yaml, "settings", "---\nsettings", "line 18: a second document"),
        (Yaml, "weighting: equal", "tied: [&a [x, y], *a]", "line 5: `*` starts an alias"),
        (Yaml, "  goal", "\tgoal", "a tab (U+0009): use spaces"),
        (Json, "1000,", "1000", "this is not JSON"),
        (Json, "\"weighting\": \"equal\"", "\"rounds\": 2", "line 6: \"rounds\" is also on line 4"),
    ] {
        let error = edited(format, old, new).expect_err(new).to_string();
        assert!(error.starts_with("line ") && error.contains(message), "{new}: {error}");
    }
}

#[test]
fn a_markdown_fence_is_named() {
    for (format, sample) in SAMPLES {
        for (before, after, line) in [
            ("```yaml\n", "```\n", 1),
            ("\n~~~\n", "~~~", 2),
            ("```\n", "", 1),
            ("Here is the file:\n\n````toml\n", "````\nGood luck!\n", 3),
            ("", "```\n", sample.lines().count() + 1),
        ] {
            let error = read(format!("{before}{sample}{after}"), format).unwrap_err();
            assert!(
                error.line == Some(line) && error.cause.contains("Markdown code fence"),
                "{error}"
            );
        }
    }
}

#[test]
fn a_character_that_only_looks_right_is_named_with_its_own_line() {
    for (format, old, new, line, name) in [
        (Yaml, "name: scans", "name:\u{a0}scans", 1, "a no-break space (U+00A0)"),
        (Yaml, "rounds: ", "rounds:\u{a0}", 3, "a no-break space"),
        (Yaml, "rounds: 1000", "# a\u{a0}note\nrounds:\u{202f}1000", 4, "a no-break space"),
        (Yaml, "rounds: ", "rounds:\u{3000}", 3, "an unusual space (U+3000)"),
        (Yaml, "rounds:", "rounds：", 3, "a full-width character"),
        (Yaml, "rounds", "\u{200b}rounds", 3, "an invisible character (U+200B)"),
        (Yaml, "  name", "\tname", 8, "a tab"),
        (Toml, "rounds = ", "rounds\u{a0}= ", 3, "a no-break space"),
        (Toml, "min_cohort", "\u{feff}min_cohort", 4, "an invisible character"),
        (Toml, "equal", "equal\u{200e}", 5, "an invisible character"),
        (Toml, "1e-2", "1e–2", 22, "a typographic dash"),
        (Json, "\"equal\"", "“equal”", 6, "curly quotes"),
        (Json, "1000,", "1000，", 4, "a full-width character"),
        // Each of these would be valid YAML, and give the trainers other settings.
        (Yaml, "- 64\n    - 10", "-\u{a0}64\n    -\u{a0}10", 22, "a no-break space"),
        (Yaml, "- 64\n    - 10", "– 64\n    – 10", 22, "a typographic dash"),
        (Yaml, "epochs: 2", "epochs: 2\u{a0}# few", 19, "a no-break space"),
        (Yaml, "epochs: 2", "epochs:\n    first:\u{a0}2", 20, "a no-break space"),
        (Yaml, "epochs: 2", "epochs: 2\u{200b}", 19, "an invisible character"),
        (Yaml, "epochs", "epo\u{ad}chs", 19, "an invisible character"),
        (Yaml, "epochs", "“epochs”", 19, "curly quotes"),
        (Yaml, "1e-2", "1e–2", 18, "a typographic dash"),
    ] {
        let error = edited(format, old, new).expect_err(new);
        assert!(error.line == Some(line) && error.cause.contains(name), "{new:?}: {error}");
    }
    for (format, sample) in &SAMPLES[..2] {
        let error = read(sample.replace(' ', "\u{a0}"), *format).unwrap_err();
        assert!(error.line == Some(1) && error.cause.contains("a no-break space"), "{error}");
    }
}

#[test]
fn such_characters_and_fences_are_kept_where_they_are_text() {
    for text in ["10\u{a0}km – or “so”", "می\u{200c}روم", "1–2"] {
        let spec = edited(Yaml, "1e-2", text).unwrap();
        assert_eq!(spec.settings["rate"], text);
    }
    let prompt = "|\n    ```\n    a\u{a0}b\u{200b}\n    ```";
    assert_eq!(
        edited(Yaml, "1e-2", prompt).unwrap().settings["rate"],
        "```\na\u{a0}b\u{200b}\n```\n"
    );
    let error = edited(Yaml, "1e-2", &format!("{prompt}\n  other: ]")).unwrap_err();
    assert!(error.cause.starts_with("this is not YAML"), "{error}");
}

#[test]
fn what_is_no_campaign_file_is_refused() {
    let deep = format!("{{\"settings\": {}{}}}", "[".repeat(100), "]".repeat(100));
    for (bytes, format, message) in [
        (&b"rounds: 1\r\nname: Z\xfcrich"[..], Yaml, "line 2: this is neither UTF-8 nor UTF-16"),
        (b"\xff\xfea\0\n\0b", Toml, "line 2: this is neither"),
        (b"\xff\xfe\0\0a\0\0\0", Toml, "UTF-32"),
        (b"", Toml, "holds no keys"),
        (b"# nothing", Yaml, "holds no keys"),
        (b"[1]", Json, "holds no keys"),
        (deep.as_bytes(), Json, "nested over"),
        (deep.as_bytes(), Yaml, "nested over"),
        (&vec![b' '; MAX_BYTES + 1], Toml, "the file is over"),
    ] {
        let error = read(bytes, format).unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn short_forms_are_filled_out() {
    let text = "name: 2026\noptimiser: fedyogi\nmetrics: loss\n\
                early_stop: {metric: f1, goal: maximise, target: 0.9}";
    let spec = read(text, Yaml).unwrap();
    assert_eq!((&*spec.name, spec.optimiser.name.to_string()), ("2026", "fedyogi".into()));
    assert_eq!(spec.metrics, ["loss", "f1"]);
}

#[test]
fn an_evaluation_implies_version_2_and_its_metric_can_be_watched_in_any_case() {
    let text = "name: a\nevaluation: {metrics: AUC, timeout: 5 min}\n\
                early_stop: {metric: AUC, goal: maximise, patience: 2}";
    let spec = read(text, Yaml).unwrap();
    assert_eq!((spec.protocol, spec.evaluation.unwrap().timeout_ms), (2, 300_000));
    assert_eq!((&*spec.early_stop.unwrap().metric, spec.metrics.len()), ("auc", 0));
}

#[test]
fn a_fault_from_elsewhere_is_not_blamed_on_the_file() {
    let file = CampaignFile::parse(SAMPLES[0].1.as_bytes(), Toml).unwrap();
    assert_eq!(file.finish(|spec| spec.min_cohort = 1).unwrap_err().line, None);
}

#[test]
fn the_format_follows_the_name() {
    let formats = ["a.TOML", "a.b.yml", "a.json.txt", "toml"].map(|it| Format::of(Path::new(it)));
    assert_eq!(formats, [Some(Toml), Some(Yaml), Some(Json), None]);
}
