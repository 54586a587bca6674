package main

func Example() {
	main()
	// Output:
	// cold start
	// 0 hits, 3 misses
	// warm start with 3 quotes
	// 3 hits, 0 misses
}
