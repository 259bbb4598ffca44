//! Fuzz targets for the files that users supply.

use std::collections::BTreeMap;
use std::fs;
use std::str::FromStr;

use keyfold_api::CampaignSpec;
use keyfold_campaign_file::{CampaignFile, Format};
use keyfold_images::DataSet;
use keyfold_model::{Model, ServerModel};
use keyfold_sdk::{CampaignId, Invite, KeyFile, Pins, Server};
use keyfold_store::MasterKeys;
use tempfile::NamedTempFile;

use crate::fixture::FIXTURE;
use crate::text::private_spec;

const PRIVATE_TOML: &str = r#"name = "scans"
rounds = 20
metrics = ["loss"]

[privacy]
unit = "record"
epsilon = 3
delta = 1e-6
sample_rate = 0.01
metric_bounds = { loss = [0, 4.5] }
"#;
const PRIVATE_YAML: &str = "name: scans
privacy: {unit: client, epsilon: 0.5, delta: 1.0e-5, max_rounds: 4, clip: 2, clip_quantile: 0.5}
";

pub(crate) fn campaigns() -> Vec<Vec<u8>> {
    let server = Server::new("http://localhost").unwrap();
    let invite = Invite::new(&server, CampaignId(uuid::Uuid::nil()), "secret".into()).encode();
    let yaml = include_str!("../../../crates/campaign-file/tests/samples/scans.yaml");
    vec![
        include_bytes!("../../../crates/campaign-file/tests/samples/scans.toml").into(),
        include_bytes!("../../../crates/campaign-file/tests/samples/scans.json").into(),
        yaml.into(),
        yaml.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        invite.expose().into(),
        PRIVATE_TOML.into(),
        PRIVATE_YAML.into(),
        private_spec().to_string().into(),
    ]
}

/// Campaign files, and invitations.
pub(crate) fn campaign(input: &[u8]) -> bool {
    let read = |bytes: &[u8], format| -> Option<CampaignSpec> {
        CampaignFile::parse(bytes, format).ok()?.finish(|_| ()).ok()
    };
    let specs = [Format::Toml, Format::Yaml, Format::Json].map(|format| read(input, format));
    for spec in specs.iter().flatten() {
        // The JSON that the server returns for a campaign must read back as the same campaign.
        assert_eq!(read(&serde_json::to_vec(spec).unwrap(), Format::Json).as_ref(), Some(spec));
    }
    specs.iter().any(Option::is_some) | String::from_utf8_lossy(input).parse::<Invite>().is_ok()
}

pub(crate) fn model_files() -> Vec<Vec<u8>> {
    let model = Model::read(&FIXTURE.file[..]).unwrap();
    let shards = BTreeMap::from_iter(model.iter().map(|(name, _)| (name, "shard")));
    vec![FIXTURE.file.clone(), serde_json::json!({ "weight_map": shards }).to_string().into()]
}

/// Loads `index` as the index of a sharded model whose only shard is the fixture's model.
fn sharded(index: &[u8]) -> Option<Model> {
    // Writing files is slow, so skip input that cannot be a JSON object.
    index.strip_prefix(b"{")?;
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("shard"), &FIXTURE.file).unwrap();
    fs::write(folder.path().join("model.safetensors.index.json"), index).unwrap();
    Model::load(&folder).ok()
}

/// Safetensors files, and the indexes of sharded ones.
pub(crate) fn model(input: &[u8]) -> bool {
    let Some(model) = Model::read(input).ok().or_else(|| sharded(input)) else { return false };
    let write = |model: &Model| {
        let mut file = Vec::new();
        model.write(&mut file).unwrap();
        file
    };
    let file = write(&model);
    assert!(write(&Model::read(&file[..]).unwrap()) == file, "the model changes when it is saved");
    ServerModel::new(model).is_ok()
}

pub(crate) fn key_files() -> Vec<Vec<u8>> {
    let [a, b] = ["0a", "B1"].map(|byte| byte.repeat(32));
    let key_file = serde_json::json!({
        "format": "keyfold-client-key", "version": 1, "signing_key": a, "exchange_key": b,
    });
    let pins = format!("\u{feff}# peers\r\n{a} Zürich\r\n{b}");
    let wide = pins.encode_utf16().flat_map(u16::to_le_bytes).collect();
    vec![key_file.to_string().into(), pins.into(), wide, format!("{a},{b}").into()]
}

/// Key files, pin files and lists of master keys.
pub(crate) fn keys(input: &[u8]) -> bool {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, input).unwrap();
    let pins = Pins::load(&file).map(|pins| {
        assert_eq!(Pins::from_str(&pins.to_string()).unwrap().fingerprint(), pins.fingerprint());
    });
    let masters = MasterKeys::from_str(&String::from_utf8_lossy(input));
    pins.is_ok() | masters.is_ok() | KeyFile::open(&file).is_ok()
}

/// A valid image file of each kind, after one byte that says which kind it is.
pub(crate) fn image_files() -> Vec<Vec<u8>> {
    let idx = |words: &[u32]| words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<_>>();
    let files = [
        [idx(&[0x803, 1, 28, 28]), vec![0; 28 * 28]].concat(),
        [idx(&[0x801, 1]), vec![7]].concat(),
        vec![1; 1 + 3072],
        vec![1; 2 + 3072],
    ];
    (0..).zip(files).map(|(kind, file)| [vec![kind], file].concat()).collect()
}

pub(crate) fn images(input: &[u8]) -> bool {
    const NAMES: [(DataSet, [&str; 2]); 4] = [
        (DataSet::Mnist, ["train-images-idx3-ubyte", "t10k-images-idx3-ubyte"]),
        (DataSet::Mnist, ["train-labels-idx1-ubyte", "t10k-labels-idx1-ubyte"]),
        (DataSet::Cifar10, ["data_batch_1.bin", "test_batch.bin"]),
        (DataSet::Cifar100, ["train.bin", "test.bin"]),
    ];
    let Some((&kind, damaged)) = input.split_first() else { return false };
    let (kind, folder) = (usize::from(kind) % NAMES.len(), tempfile::tempdir().unwrap());
    let data_set = NAMES[kind].0;
    for (index, ((owner, names), valid)) in NAMES.iter().zip(image_files()).enumerate() {
        let content = if index == kind { damaged } else { &valid[1..] };
        for name in names.iter().filter(|_| *owner == data_set) {
            fs::write(folder.path().join(name), content).unwrap();
        }
    }
    let Ok(split) = data_set.read(folder.path()) else { return false };
    let (images, bytes) = (split.train, data_set.shape().iter().product::<usize>());
    assert_eq!(images.pixels().len(), images.len() * bytes);
    assert!(images.labels().iter().all(|&label| usize::from(label) < data_set.classes()));
    true
}
