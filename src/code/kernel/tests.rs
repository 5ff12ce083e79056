//! Every kernel that this processor can run, against galois_2p8.

use galois_2p8::{Field, GeneralField, IrreducablePolynomial};

use super::*;

fn mul(a: u8, b: u8) -> u8 {
    thread_local!(static FIELD: GeneralField = GeneralField::new(IrreducablePolynomial::Poly84320));
    FIELD.with(|field| field.mult(a, b))
}

fn random(rng: &mut fastrand::Rng, length: usize) -> Vec<u8> {
    (0..length).map(|_| rng.u8(..)).collect()
}

#[test]
fn every_product_of_two_bytes_is_right() {
    let input: Vec<u8> = (0..=255).collect();
    for (index, kernel) in available().iter().enumerate() {
        for factor in 0..=255 {
            let mut sum = vec![0; 256];
            kernel.add_multiple(&mut sum, factor, &input);
            let expected: Vec<u8> = input.iter().map(|&byte| mul(factor, byte)).collect();
            assert_eq!(sum, expected, "kernel {index}, factor {factor}");
        }
    }
}

#[test]
fn multiples_are_added_at_every_length() {
    let mut rng = fastrand::Rng::with_seed(1);
    for kernel in available() {
        for length in 0..200 {
            let mut sum = random(&mut rng, length);
            let input = random(&mut rng, length);
            let factor = rng.u8(..);
            let expected: Vec<u8> = (0..length).map(|i| sum[i] ^ mul(factor, input[i])).collect();
            kernel.add_multiple(&mut sum, factor, &input);
            assert_eq!(sum, expected);
        }
    }
}

#[test]
fn bands_are_right_at_every_length_and_alignment_and_write_nothing_else() {
    const MARGIN: usize = 70;
    let mut rng = fastrand::Rng::with_seed(2);
    for length in (0..600).chain([CACHE_BYTES / 4 + 1, CACHE_BYTES + 77]) {
        let count = if length < 600 { rng.usize(..10) } else { 4 };
        let rows = rng.usize(1..=BAND_ROWS);
        let buffers: Vec<Vec<u8>> = (0..count).map(|_| random(&mut rng, length + MARGIN)).collect();
        let inputs: Vec<&[u8]> =
            buffers.iter().map(|buffer| &buffer[rng.usize(..MARGIN)..][..length]).collect();
        let terms =
            (0..count as u32).map(|input| Term { input, factors: rng.u32(..).to_le_bytes() });
        let band = Band { outputs: (0..rows).collect(), terms: terms.collect() };

        let offset = rng.usize(..MARGIN);
        let before = random(&mut rng, length + 2 * MARGIN);
        let mut expected = vec![before.clone(); rows];
        for (row, output) in expected.iter_mut().enumerate() {
            for i in 0..length {
                let products =
                    band.terms.iter().zip(&inputs).map(|(t, x)| mul(t.factors[row], x[i]));
                output[offset + i] = products.fold(0, |sum, product| sum ^ product);
            }
        }
        for (index, kernel) in available().iter().enumerate() {
            let mut found = vec![before.clone(); rows];
            let mut outputs: Vec<_> =
                found.iter_mut().map(|f| &mut f[offset..][..length]).collect();
            kernel.multiply(std::slice::from_ref(&band), &inputs, &mut outputs);
            assert!(found == expected, "kernel {index}, {count} to {rows} strips of {length}");
        }
    }
}
