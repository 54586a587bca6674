package main

func Example() {
	main()
	// Output:
	// page: [user/1/email user/1/name]
	// page: [user/1/theme]
	// user/1/name is Alice
	// user/10/name is Carol
	// user/2/name is Bob
	// deleted: 3
	// left: 3
}
