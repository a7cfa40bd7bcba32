;; Two linear combinations of four byte strings over GF(256), sixteen bytes at a time.
;;
;; A product with a constant is looked up one nibble at a time. Memory starts with the tables: for each input, the
;; sixteen products of the low and of the high nibble for the first output, then the same for the second.
(module
  (memory (export "memory") 2)

  ;; The four inputs and then the two outputs lie $stride apart, from $at on.
  (func (export "combine") (param $at i32) (param $stride i32) (param $length i32)
    (local $end i32) (local $from i32)
    (local $mask v128) (local $bytes v128) (local $low v128) (local $high v128) (local $first v128) (local $second v128)
    (local.set $end (i32.add (local.get $at) (local.get $length)))
    (local.set $mask (v128.const i8x16 15 15 15 15 15 15 15 15 15 15 15 15 15 15 15 15))
    (loop $column
      (local.set $from (local.get $at))
      (local.set $first (v128.const i64x2 0 0))
      (local.set $second (v128.const i64x2 0 0))

      (local.set $bytes (v128.load (local.get $from)))
      (local.set $low (v128.and (local.get $bytes) (local.get $mask)))
      (local.set $high (v128.and (i16x8.shr_u (local.get $bytes) (i32.const 4)) (local.get $mask)))
      (local.set $first (v128.xor (local.get $first) (v128.xor
        (i8x16.swizzle (v128.load (i32.const 0)) (local.get $low))
        (i8x16.swizzle (v128.load (i32.const 16)) (local.get $high)))))
      (local.set $second (v128.xor (local.get $second) (v128.xor
        (i8x16.swizzle (v128.load (i32.const 32)) (local.get $low))
        (i8x16.swizzle (v128.load (i32.const 48)) (local.get $high)))))
      (local.set $from (i32.add (local.get $from) (local.get $stride)))

      (local.set $bytes (v128.load (local.get $from)))
      (local.set $low (v128.and (local.get $bytes) (local.get $mask)))
      (local.set $high (v128.and (i16x8.shr_u (local.get $bytes) (i32.const 4)) (local.get $mask)))
      (local.set $first (v128.xor (local.get $first) (v128.xor
        (i8x16.swizzle (v128.load (i32.const 64)) (local.get $low))
        (i8x16.swizzle (v128.load (i32.const 80)) (local.get $high)))))
      (local.set $second (v128.xor (local.get $second) (v128.xor
        (i8x16.swizzle (v128.load (i32.const 96)) (local.get $low))
        (i8x16.swizzle (v128.load (i32.const 112)) (local.get $high)))))
      (local.set $from (i32.add (local.get $from) (local.get $stride)))

      (local.set $bytes (v128.load (local.get $from)))
      (local.set $low (v128.and (local.get $bytes) (local.get $mask)))
      (local.set $high (v128.and (i16x8.shr_u (local.get $bytes) (i32.const 4)) (local.get $mask)))
      (local.set $first (v128.xor (local.get $first) (v128.xor
        (i8x16.swizzle (v128.load (i32.const 128)) (local.get $low))
        (i8x16.swizzle (v128.load (i32.const 144)) (local.get $high)))))
      (local.set $second (v128.xor (local.get $second) (v128.xor
        (i8x16.swizzle (v128.load (i32.const 160)) (local.get $low))
        (i8x16.swizzle (v128.load (i32.const 176)) (local.get $high)))))
      (local.set $from (i32.add (local.get $from) (local.get $stride)))

      (local.set $bytes (v128.load (local.get $from)))
      (local.set $low (v128.and (local.get $bytes) (local.get $mask)))
      (local.set $high (v128.and (i16x8.shr_u (local.get $bytes) (i32.const 4)) (local.get $mask)))
      (local.set $first (v128.xor (local.get $first) (v128.xor
        (i8x16.swizzle (v128.load (i32.const 192)) (local.get $low))
        (i8x16.swizzle (v128.load (i32.const 208)) (local.get $high)))))
      (local.set $second (v128.xor (local.get $second) (v128.xor
        (i8x16.swizzle (v128.load (i32.const 224)) (local.get $low))
        (i8x16.swizzle (v128.load (i32.const 240)) (local.get $high)))))
      (local.set $from (i32.add (local.get $from) (local.get $stride)))

      (v128.store (local.get $from) (local.get $first))
      (v128.store (i32.add (local.get $from) (local.get $stride)) (local.get $second))
      (br_if $column (i32.lt_u (local.tee $at (i32.add (local.get $at) (i32.const 16))) (local.get $end))))))
