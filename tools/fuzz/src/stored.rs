//! An encrypted model in the blob store, which whoever can write to the bucket may have changed.

use std::io::{Read, Write};
use std::sync::LazyLock;

use futures_util::TryStreamExt;
use keyfold_store::blobs::{ModelBlobs, Path, StorageKey};
use keyfold_store::{Blobs, Error};
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};

/// The contents that are ever encrypted, so no other may come out.
const CONTENTS: [&[u8]; 2] = [b"", b"a model"];
const FILE: &str = "model.kfe1";

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_multi_thread().worker_threads(1).build().unwrap());

fn store() -> (TempDir, ModelBlobs) {
    let folder = tempfile::tempdir().unwrap();
    let blobs = Blobs::in_folder(folder.path()).unwrap();
    (folder, blobs.models(Some(StorageKey::derive(&[1; 32]))))
}

fn path(name: &str) -> Path {
    serde_json::from_value(name.into()).unwrap()
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let encrypt = |content: &'static [u8]| {
        let (folder, models) = store();
        let write = |output: &mut dyn Write| output.write_all(content).map_err(Error::from);
        RUNTIME.block_on(models.write(path("model"), write)).unwrap();
        std::fs::read(folder.path().join(FILE)).unwrap()
    };
    CONTENTS.map(encrypt).into()
}

/// Reads the file in each of the three ways, which must agree.
pub(crate) fn run(input: &[u8]) -> bool {
    let (folder, models) = store();
    std::fs::write(folder.path().join(FILE), input).unwrap();
    let read = RUNTIME.block_on(models.reader(&path(FILE))).ok().and_then(|mut reader| {
        let mut content = Vec::new();
        reader.read_to_end(&mut content).ok().map(|_| content)
    });
    let streamed = RUNTIME.block_on(async {
        let content = models.stream(&path(FILE), 0).await.ok()?;
        content.chunks.map_ok(Vec::from).try_concat().await.ok()
    });
    let part = RUNTIME.block_on(models.find_part(&path("model"))).ok().flatten().map(Vec::from);
    assert!(read == streamed && read == part);
    read.inspect(|content| assert!(CONTENTS.contains(&&content[..]))).is_some()
}
