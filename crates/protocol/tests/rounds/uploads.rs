//! An upload on its way: written by a client, checked by the coordinator, added by the aggregator.

use std::io::ErrorKind;

use keyfold_protocol::server::{OpenError, UploadSum};
use keyfold_protocol::{Digest, MessageError};

use crate::play::{Script, values, written};
use crate::stage::{RANGE, Stage, vector};

fn upload(stage: &Stage, client: usize) -> Vec<u8> {
    written(&stage.mask(client, stage.model()).unwrap().0)
}

fn add(stage: &Stage, upload: &[u8], digest: Digest) -> Result<UploadSum, OpenError> {
    UploadSum::new(&stage.round(), &stage.layout()).add(upload, digest)
}

#[test]
fn a_retry_sends_the_same_bytes() {
    let stage = Stage::new(&vector(&[0.0; 9000]), &[1, 1], 16);
    let (upload, _) = stage.mask(0, vector(&[0.123; 9000])).unwrap();
    let first = written(&upload);
    assert_eq!(first.len() as u64, upload.bytes());

    assert!(upload.write(&mut [0; 5000][..]).is_err());
    assert!(written(&upload) == first);
}

#[test]
fn an_upload_of_many_blocks_keeps_every_value_in_its_place() {
    // Without a period, and long enough to be written and read in several batches.
    let signs = (0..200_000u32).map(|i| f64::from(i.count_ones() % 3) - 1.0);
    let trained: Vec<_> = signs.map(|sign| sign * RANGE).collect();
    let stage = Stage::new(&vector(&vec![0.0; trained.len()]), &[1, 1], 16);
    let transcript = stage.play(&Script::full(2, 2, 0), |_| vector(&trained));
    assert!(values(&stage.aggregate(&transcript).unwrap()) == trained);
}

#[test]
fn the_check_gives_the_digest_of_the_blocks_however_the_upload_is_cut() {
    let stage = Stage::small(2);
    let upload = upload(&stage, 0);
    let digest = Digest::of(&upload[36..upload.len() - 32]);
    for size in (1..=70).chain(upload.len() - 70..=upload.len()) {
        let mut check = stage.upload_check();
        for piece in upload.chunks(size) {
            check.update(piece).unwrap();
            check.update(&[]).unwrap();
        }
        assert_eq!(check.finish(), Ok(digest), "pieces of {size}");
    }
}

#[test]
fn an_upload_that_breaks_off_or_goes_on_is_refused() {
    let stage = Stage::small(2);
    let mut upload = upload(&stage, 0);
    let whole = upload.len();
    upload.push(0);
    for len in [0, 35, 36, whole / 2, whole - 32, whole - 1, whole + 1] {
        let error = MessageError::Length { expected: whole as u64, actual: len as u64 };
        assert_eq!(stage.accept(&upload[..len]), Err(error));
    }
}

#[test]
fn a_byte_too_many_or_a_wrong_header_is_refused_as_soon_as_it_arrives() {
    let stage = Stage::small(2);
    let mut check = stage.upload_check();
    check.update(&upload(&stage, 0)).unwrap();
    assert!(matches!(check.update(&[0]), Err(MessageError::Length { .. })));

    let replayed = upload(&stage.another_round(), 0);
    assert_eq!(stage.upload_check().update(&replayed[..36]), Err(MessageError::Round));
}

#[test]
fn one_flipped_bit_is_caught_by_coordinator_and_aggregator_alike() {
    let stage = Stage::small(2);
    let upload = upload(&stage, 0);
    let digest = stage.accept(&upload).unwrap();
    for byte in (36..upload.len()).step_by(499).chain(upload.len() - 33..upload.len()) {
        let mut corrupt = upload.clone();
        corrupt[byte] ^= 1 << (byte % 8);
        assert_eq!(stage.accept(&corrupt), Err(MessageError::Digest));
        let result = add(&stage, &corrupt, digest);
        assert!(matches!(result, Err(OpenError::Message(MessageError::Digest))), "byte {byte}");
    }
}

#[test]
fn the_aggregator_adds_only_the_upload_that_was_accepted() {
    let stage = Stage::small(2);
    let accepted = upload(&stage, 0);
    let digest = stage.accept(&accepted).unwrap();
    assert!(add(&stage, &accepted, digest).is_ok());

    let swapped = add(&stage, &upload(&stage, 1), digest);
    assert!(matches!(swapped, Err(OpenError::Message(MessageError::Digest))));
    let replayed = add(&stage, &upload(&stage.another_round(), 0), digest);
    assert!(matches!(replayed, Err(OpenError::Message(MessageError::Round))));
    let cut = add(&stage, &accepted[..accepted.len() - 1], digest);
    assert!(matches!(cut, Err(OpenError::Io(error)) if error.kind() == ErrorKind::UnexpectedEof));
}

#[test]
fn the_aggregator_refuses_a_byte_after_the_digest() {
    let stage = Stage::small(2);
    let mut upload = upload(&stage, 0);
    let digest = stage.accept(&upload).unwrap();
    upload.push(0);
    let result = add(&stage, &upload, digest);
    assert!(matches!(result, Err(OpenError::Message(MessageError::Length { .. }))));
}
