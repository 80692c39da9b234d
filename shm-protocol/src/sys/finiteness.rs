//! Tells whether samples are finite.
//!
//! Audio is nearly always below 2, which one bit of each sample shows. Only a block with a larger sample
//! has its exponents compared, with AVX2 where the processor has it.
//!
//! The loops use integers, so that denormals cost nothing. The vectors are spelled out, because the stub
//! is linked for size, and the compiler then vectorises no loop.

/// All ones in infinity and NaN, and in nothing else.
const EXPONENT: u32 = 0x7f80_0000;
/// A product with this repeats a sample's bits for a pair of samples.
const TWICE: u64 = 1 << 32 | 1;

/// The samples of a round, whose bits [`combine`] takes at once.
type Round = [[u8; 4]; 16];

/// Every bit that is set in a sample of these rounds, twice over.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn combine(rounds: &[Round]) -> [u64; 2] {
    use std::arch::x86_64::{__m128i, _mm_or_si128 as or, _mm_setzero_si128};
    // SAFETY: every x86-64 processor has SSE2. A round has 64 bytes, and any are valid as vectors.
    unsafe {
        let mut all = _mm_setzero_si128();
        for round in rounds {
            let [a, b, c, d] = round.as_ptr().cast::<[__m128i; 4]>().read_unaligned();
            all = or(all, or(or(a, b), or(c, d)));
        }
        bytemuck::cast(all)
    }
}

#[cfg(not(target_arch = "x86_64"))]
#[inline(always)]
fn combine(rounds: &[Round]) -> [u64; 2] {
    rounds.iter().fold([0; 2], |[left, right], &round| {
        let [a, b, c, d, e, f, g, h]: [u64; 8] = bytemuck::cast(round);
        [left | a | b | c | d, right | e | f | g | h]
    })
}

/// Whether each is below 2 in size, in which case the top bit of its exponent is clear.
#[inline(always)]
fn are_small(samples: &[[u8; 4]]) -> bool {
    let (rounds, rest) = samples.as_chunks();
    let [left, right] = combine(rounds);
    let all = (rest.iter()).fold(left | right, |all, &sample| {
        all | u64::from(u32::from_ne_bytes(sample))
    });
    all & (TWICE << 30) == 0
}

/// One more than the largest exponent carries into a sample's top bit. That works on two at a time.
#[inline(always)]
fn by_carry(samples: &[[u8; 4]]) -> bool {
    const STEP: u64 = 0x0080_0000 * TWICE;
    let carry = |pair: u64| (pair & (u64::from(EXPONENT) * TWICE)) + STEP;
    let (pairs, rest) = samples.as_flattened().as_chunks();
    let last = rest
        .first_chunk()
        .map_or(0, |&last| u32::from_ne_bytes(last));
    let carries = (pairs.iter()).fold(carry(last.into()), |all, &pair| {
        all | carry(u64::from_ne_bytes(pair))
    });
    carries & (TWICE << 31) == 0
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn by_maximum(samples: &[[u8; 4]]) -> bool {
    use std::arch::x86_64::{
        __m256i, _mm256_and_si256, _mm256_cmpeq_epi32, _mm256_max_epu32, _mm256_movemask_epi8,
        _mm256_set1_epi32,
    };
    let mask = _mm256_set1_epi32(EXPONENT.cast_signed());
    let (rounds, rest) = samples.as_chunks::<32>();
    let mut largest = _mm256_set1_epi32(0);
    for round in rounds {
        // SAFETY: both have 128 bytes, and any are valid.
        let [a, b, c, d] = unsafe { round.as_ptr().cast::<[__m256i; 4]>().read_unaligned() };
        let first = _mm256_max_epu32(_mm256_and_si256(a, mask), _mm256_and_si256(b, mask));
        let second = _mm256_max_epu32(_mm256_and_si256(c, mask), _mm256_and_si256(d, mask));
        largest = _mm256_max_epu32(largest, _mm256_max_epu32(first, second));
    }
    _mm256_movemask_epi8(_mm256_cmpeq_epi32(largest, mask)) == 0 && by_carry(rest)
}

/// Whether none is infinite or NaN.
#[inline(always)]
pub fn is_finite(samples: &[[u8; 4]]) -> bool {
    are_small(samples) || by_exponent(samples)
}

#[inline(never)]
fn by_exponent(samples: &[[u8; 4]]) -> bool {
    #[cfg(target_arch = "x86_64")]
    if std::arch::is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has just been found to have AVX2.
        return unsafe { by_maximum(samples) };
    }
    by_carry(samples)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_bad_sample_is_found_wherever_it_is() {
        let (large, small) = (
            [f32::MAX, f32::MIN, 2.0, -2.0],
            [1.999, -1.999, -0.0, 1e-45],
        );
        let cases = [
            (is_finite as fn(&_) -> _, small),
            (is_finite, large),
            (by_carry, large),
        ];
        for (check, values) in cases {
            let sound: Vec<_> = values
                .map(f32::to_ne_bytes)
                .into_iter()
                .cycle()
                .take(67)
                .collect();
            assert!(check(&sound) && check(&[]));
            for bad in [f32::NAN, -f32::NAN, f32::INFINITY, f32::NEG_INFINITY] {
                for place in 0..sound.len() {
                    let mut samples = sound.clone();
                    samples[place] = bad.to_ne_bytes();
                    assert!(!check(&samples), "{bad} at {place}");
                }
            }
        }
    }
}
