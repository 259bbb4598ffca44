//! An upload on its way: written by a client, checked by the coordinator, added by the aggregator.

use keyfold_model::encoding::UpdateError;
use keyfold_protocol::server::{PartSum, UploadCheck};
use keyfold_protocol::{Digest, MessageError};

use crate::play::{Script, values, written};
use crate::stage::{RANGE, Stage, vector};

fn upload(stage: &Stage, client: usize) -> Vec<u8> {
    written(&stage.mask(client, stage.model()).unwrap().0)
}

fn add(stage: &Stage, upload: &[u8], digest: Digest) -> Result<(), MessageError> {
    PartSum::new(&stage.round(), 0, stage.parts().bytes(0)).check(upload, digest).map(drop)
}

#[test]
fn a_part_is_the_same_bytes_each_time_and_on_any_number_of_threads() {
    // Nearly a whole part, since a small one would stay on one thread.
    let stage = Stage::new(&vector(&vec![0.0; 2_000_000]), &[1, 1], 16);
    let (upload, _) = stage.mask(0, vector(&vec![0.123; 2_000_000])).unwrap();
    let [first, second] = [1, 5].map(|threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| upload.part(0))
    });
    assert!(first == second && first.len() as u64 == stage.parts().total_bytes());
}

#[test]
fn an_upload_of_several_parts_keeps_every_value_in_its_place() {
    // Without a period. At one lane, it takes two whole parts and one block.
    let signs = (0..1024 * 2048u32).map(|i| f64::from(i.count_ones() % 3) - 1.0);
    let trained: Vec<_> = signs.map(|sign| sign * RANGE).collect();
    let stage = Stage::new(&vector(&vec![0.0; trained.len()]), &[1, 1], 24);
    let block = stage.round().packing().block_bytes() as u64;
    let lengths = [0, 1, 2, 3].map(|part| stage.parts().bytes(part));
    assert_eq!(lengths, [68 + 512 * block, 68 + 512 * block, 68 + block, 0]);

    let transcript = stage.play(&Script::full(2, 2, 0), |_| vector(&trained));
    assert!(values(&stage.aggregate(&transcript).unwrap()) == trained);
}

#[test]
fn the_scan_reaches_the_end_of_a_tensor_that_is_large_enough_for_several_threads() {
    let mut values = vec![0.0; (1 << 22) + 1];
    let stage = Stage::new(&vector(&values), &[1, 1], 16);
    values[1 << 22] = f64::NAN;
    let refusal = stage.mask(0, vector(&values)).err();
    assert_eq!(refusal, Some(UpdateError::NotFinite("w".into()).into()));
}

#[test]
fn a_part_passes_only_under_its_own_number() {
    let model = vector(&vec![0.0; 1024 * 2048]);
    let stage = Stage::new(&model, &[1, 1], 24);
    let (second, bytes) = (stage.mask(0, model).unwrap().0.part(1), stage.parts().bytes(0));
    let digest = Digest::of(&[&second[36..second.len() - 32], &[1, 0, 0, 0]].concat());
    let verdicts = |number| {
        let mut check = UploadCheck::new(stage.id(), number, bytes);
        check.update(&second).unwrap();
        let sum = PartSum::new(&stage.round(), number, bytes);
        (check.finish(), sum.check(&second, digest).map(drop))
    };
    assert_eq!(verdicts(1), (Ok(digest), Ok(())));
    assert_eq!(verdicts(0), (Err(MessageError::Digest), Err(MessageError::Digest)));
}

#[test]
fn each_part_has_randomness_of_its_own() {
    // A block's error and its dither are one stream, and the dither shows in how a constant rounds.
    const PART: usize = 512 * 2048;
    let stage = Stage::new(&vector(&vec![0.0; PART + 2048]), &[1, 1], 24);
    let transcript = stage.play(&Script::full(2, 2, 0), |_| vector(&vec![0.123; PART + 2048]));
    let average = stage.aggregate(&transcript).unwrap();
    assert!(values(&average)[..2048] != values(&average)[PART..]);
}

#[test]
fn a_sum_of_parts_can_stand_in_for_its_terms() {
    let stage = Stage::new(&vector(&[0.0; 9000]), &[1; 5], 16);
    let sum = |parts: &[Vec<u8>]| {
        let mut sum = PartSum::new(&stage.round(), 0, stage.parts().bytes(0));
        let intact = Vec::from_iter(
            parts.iter().map(|part| sum.check(part, stage.accept(part).unwrap()).unwrap()),
        );
        sum.add(&intact);
        let (part, digest) = sum.to_part();
        assert_eq!(stage.accept(&part), Ok(digest));
        part
    };
    let uploads = Vec::from_iter((0..5).map(|client| upload(&stage, client)));
    assert!(sum(&uploads[..1]) == uploads[0]);
    assert!(sum(&[sum(&uploads[..3]), sum(&uploads[3..])]) == sum(&uploads));
}

#[test]
fn the_check_gives_the_digest_of_the_blocks_however_the_upload_is_cut() {
    let stage = Stage::small(2);
    let upload = upload(&stage, 0);
    let digest = Digest::of(&[&upload[36..upload.len() - 32], &[0; 4]].concat());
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
        assert_eq!(add(&stage, &corrupt, digest), Err(MessageError::Digest), "byte {byte}");
    }
}

#[test]
fn the_aggregator_adds_only_the_upload_that_was_accepted() {
    let stage = Stage::small(2);
    let accepted = upload(&stage, 0);
    let digest = stage.accept(&accepted).unwrap();
    assert!(add(&stage, &accepted, digest).is_ok());

    assert_eq!(add(&stage, &upload(&stage, 1), digest), Err(MessageError::Digest));
    assert_eq!(add(&stage, &upload(&stage.another_round(), 0), digest), Err(MessageError::Round));
    for other in [&accepted[..accepted.len() - 1], &[&accepted[..], &[0]].concat()] {
        assert!(matches!(add(&stage, other, digest), Err(MessageError::Length { .. })));
    }
}

#[test]
fn an_upload_says_whether_the_model_was_unchanged() {
    let stage = Stage::small(2);
    let is_unchanged = |value| {
        let (upload, _) = stage.mask(0, vector(&[value; 4])).unwrap();
        written(&upload);
        upload.remarks().unchanged
    };
    assert!(is_unchanged(0.0) && !is_unchanged(1.0));
}
