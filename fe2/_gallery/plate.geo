// A quarter of a 20 x 36 plate with a hole of radius 5.
DefineConstant[ fine = 0.9, coarse = 2.6 ];

Point(1) = {0, 0, 0};
Point(2) = {5, 0, 0, fine};
Point(3) = {10, 0, 0, 1.5 * fine};
Point(4) = {10, 18, 0, coarse};
Point(5) = {0, 18, 0, coarse};
Point(6) = {0, 5, 0, 1.3 * fine};

Line(1) = {2, 3};
Line(2) = {3, 4};
Line(3) = {4, 5};
Line(4) = {5, 6};
Circle(5) = {6, 1, 2};
Curve Loop(1) = {1:5};
Plane Surface(1) = {1};

Physical Curve("bottom") = {1};
Physical Curve("right") = {2};
Physical Curve("top") = {3};
Physical Curve("left") = {4};
Physical Curve("hole") = {5};
Physical Surface("plate") = {1};

Mesh.ElementOrder = 2;
