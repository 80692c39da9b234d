//! Tells whether samples are finite, with AVX2 where the processor has it.
//!
//! The loops use integers, so that denormals cost nothing. The vectors are spelled out, because the stub
//! is linked for size, and the compiler then vectorises no loop.

/// All ones in infinity and NaN, and in nothing else.
const EXPONENT: u32 = 0x7f80_0000;

/// One more than the largest exponent carries into a sample's top bit. That works on two at a time.
#[inline(always)]
fn by_carry(samples: &[[u8; 4]]) -> bool {
    const TWICE: u64 = 1 << 32 | 1;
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
#[inline(never)]
pub fn is_finite(samples: &[[u8; 4]]) -> bool {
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
        let extremes = [f32::MAX, f32::MIN, -0.0, 1e-45].map(f32::to_ne_bytes);
        let sound: Vec<_> = extremes.into_iter().cycle().take(67).collect();
        for check in [is_finite, by_carry] {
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
