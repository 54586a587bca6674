package main

func Example() {
	main()
	// Output:
	// product 1: kettle (reads: 100, queries: 1)
	// product 1: kettle (reads: 100, queries: 0)
	// product 1: teapot (reads: 100, queries: 1)
	// product 2: kura: not found (reads: 100, queries: 1)
	// product 2: kura: not found (reads: 100, queries: 0)
}
