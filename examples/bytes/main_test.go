package main

func Example() {
	main()
	// Output:
	// after 100 photos of 100 KiB: 10 held, in 1001 of 1024 KiB
	// a poster of 2 MiB is too large: true
	// after the poster: 10 held, in 1001 of 1024 KiB
	// after halving the limit: 5 held, in 500 of 512 KiB
}
